"""`python -m torchprog`."""

from torchprog.cli.main import main

raise SystemExit(main())
