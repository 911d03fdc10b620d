"""`python -m mtlm`."""

from mtlm.cli import main

raise SystemExit(main())
