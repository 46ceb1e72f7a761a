"""Started by a replay as `python -m ofc.agent.tcp shaper|endpoints FOLDER`."""

import sys
from functools import partial
from pathlib import Path

from ofc.agent.tcp.endpoints import run_endpoints
from ofc.agent.tcp.shaper import run_shaper
from ofcd.runtime import output, process
from ofcproto.errors import OfcError

if __name__ == "__main__":
    part, folder = sys.argv[1:]
    main = run_shaper if part == "shaper" else run_endpoints
    try:
        process.run(partial(main, Path(folder)), supervised=True)
    except (OfcError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(1)
    finally:
        output.finish()
