"""pymodbus's own server with fixed registers, on the port that is named."""

import sys

from pymodbus.server import StartTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

registers = SimData(40000, values=list(range(230)), datatype=DataType.REGISTERS)
StartTcpServer(SimDevice(126, [registers]), address=("127.0.0.1", int(sys.argv[1])))
