from dplast.cli import main

raise SystemExit(main())
