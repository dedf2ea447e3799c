"""Print each requirement of setup.cfg, pinned to its lower bound."""

import configparser
from pathlib import Path

config = configparser.ConfigParser()
config.read(Path(__file__).parents[1] / "setup.cfg")
requirements = config["options"]["install_requires"] + config["options.extras_require"]["mpi"]
print(*(line.split(",")[0].replace(">=", "==") for line in requirements.split()))
