import sys

from musejax._cli import main

sys.exit(main())
