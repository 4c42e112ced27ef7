"""Sets up the installed service as its page would: owner.py PASSWORD TARGET PORT BROKER_PASSWORD"""

import json
import sys
import time
from urllib.request import Request, urlopen

PAGE = "http://127.0.0.1:8480"
password, target, broker_port, broker_password = sys.argv[1:]
headers = {"Origin": PAGE}


def ask(path, **content):
    body = json.dumps(content).encode() if content else None
    with urlopen(Request(f"{PAGE}/api/{path}", body, headers)) as reply:
        return json.load(reply)


def save(**change):
    assert ask("settings", revision=ask("settings")["revision"], change=change)["is_applied"]


headers["X-Sunwire-Session"] = ask("login", password=password)["token"]
ask("choices")
scan = ask("scan", target=target, units="1")
while scan["is_running"]:
    time.sleep(0.2)
    scan = ask("scan")
save(edit="AddDevices", devices=scan["finds"])
broker = {"host": "127.0.0.1", "port": int(broker_port), "username": "sunwire"}
save(edit="SetBroker", keys=broker, password=broker_password)
assert ask("running")["broker"]["trouble"] is None
