from sunwire.cli.main import main

raise SystemExit(main())
