"""The mobile's controller: profile, plan, stream, correct."""
