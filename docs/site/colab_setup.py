import importlib.util
import subprocess
import sys
from urllib.parse import urlparse

SOURCE = ""  # @param {type:"string"}

if SOURCE:
    is_archive = urlparse(SOURCE).path.endswith((".whl", ".zip", ".tar.gz", ".tgz"))
    is_git = "://" in SOURCE and not SOURCE.startswith("git+") and not is_archive
    target = "git+" + SOURCE if is_git else SOURCE
    subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", target], check=True)
    importlib.invalidate_caches()
elif importlib.util.find_spec("jaxanyons") is None:
    raise RuntimeError("Set SOURCE to the path of a clone of jaxanyons, or to its git URL.")
