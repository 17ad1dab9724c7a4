"""Print environment.lock: the installed versions of all that the solver needs to run.

./run exec python scripts/lock.py > environment.lock
"""

import json
import re
import sys
from pathlib import Path

records = [json.loads(path.read_text()) for path in Path(sys.prefix, "conda-meta").glob("*.json")]
installed = {record["name"]: record for record in records}
listing = (Path(__file__).parents[1] / "environment.yml").read_text()
pending = re.findall(r"- ([\w.-]+)=", listing.partition("# development")[0])
needed = set()
while pending:
    if (name := pending.pop()) in installed and name not in needed:
        needed.add(name)
        pending += [re.split(r"[ <>=\[]", spec)[0] for spec in installed[name]["depends"]]
# This one says which instructions the processor has, so it would bind the lock to this machine.
needed.discard("_x86_64-microarch-level")
print("\n".join(f"{name}=={installed[name]['version']}" for name in sorted(needed)))
