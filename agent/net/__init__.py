"""The connection manager: MQTT between nodes."""
