from ecomobifog.cli import main

raise SystemExit(main())
