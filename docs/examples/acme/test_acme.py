from drivers.testing import Pair, contract_suite

TestAcme = contract_suite(serial=Pair("acme", {"url": "/dev/ttyUSB0"}, {"current": 80}))
