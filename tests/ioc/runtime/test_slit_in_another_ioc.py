"""A slit in one process, over the four motors of another."""

from contextlib import ExitStack

from pytest import approx

from tests.base_ioc import neighbours
from tests.ca_client import client_of
from tests.server import serve, wait_until

FAR = 'prefix = "F:"\n[controllers.c]\ntype = "smsipc"\nurl = "/dev/ttyS9"\n' + "".join(
    f'[axes.{name}]\ncontroller = "c"\nchannel = {n}\nMRES = 0.001\nACCL = 0.1\nVELO = {speed}\n'
    "strict = true\n"
    for n, (name, speed) in enumerate({"a": 2, "b": 0.25, "c": 2, "d": 1}.items())
)
NEAR = """prefix = "N:"
[instruments.slit]
type = "slit"
x_plus = "ca://F:a"
x_minus = "ca://F:b"
y_plus = "ca://F:c"
y_minus = "ca://F:d"
"""
X, Y = "N:slit:X:SIZE", "N:slit:Y:SIZE"


def test_a_slit_lives_through_the_death_of_either_ioc(tmp_path):
    (tmp_path / "far.toml").write_text(FAR)
    (tmp_path / "near.toml").write_text(NEAR)
    near_env, far_env = neighbours()
    with ExitStack() as stack:

        def start(name, env, *more):
            config, state = tmp_path / f"{name}.toml", tmp_path / name
            return stack.enter_context(serve("run", config, "--state-dir", state, *more, env=env))

        def set_out(client):
            wait_until(lambda: client.severity(X) < 3 and client.get(f"{X}.DMOV"), "the slit")
            start = client.get("F:a.RBV")
            client.put(X, 9, wait=False)
            wait_until(lambda: client.get("F:a.RBV") > start + 0.02, "the blades to move")
            assert client.get("F:a.VELO") == approx(0.25, rel=0.1)

        near = start("near", near_env)
        with client_of(near) as client:
            assert "F:a: not connected" in client.text(f"{X}-MsgTxt")
            far = start("far", far_env, "--sim")
            wait_until(lambda: client.severity(X) == client.severity(Y) == 0, "the motors")
            for name in (X, Y):
                client.put(name, 0.2)
                assert (client.get(f"{name}.RBV"), client.severity(name)) == (approx(0.2), 0)
            assert [client.get(f"F:{m}.RBV") for m in "abcd"] == approx([0.1, -0.1] * 2)
            assert [client.get(f"F:{m}.VELO") for m in "abcd"] == [2, 0.25, 2, 1]

            set_out(client)
            client.put(f"{X}.STOP", 1)
            client.until(f"{X}.DMOV", 1)
            assert (client.get("F:a.VELO"), client.severity("F:a")) == (2, 0)

            set_out(client)
            near.process.kill()
        near = start("near", near_env)
        with client_of(near) as client:
            client.until("F:a.VELO", 2)
            client.put("F:allstop", 1)
            client.until("F:alldone", 1)
            for blade in "ab":
                client.put(f"F:{blade}", 0)
            wait_until(lambda: client.get(X) == 0, "the slit to follow")

            set_out(client)
            far.process.kill()
            client.until("N:uncertain", 2)
            assert (client.severity(X), client.get(f"{X}.DMOV")) == (3, 1)
        start("far", far_env, "--sim")
        with client_of(near) as client:
            client.until("N:uncertain", 0)
            client.until("F:a.VELO", 2)
            wait_until(lambda: client.severity(Y) < 3, "the motors to come back")
            client.put(Y, 0.4)
            assert (client.get("F:c.RBV"), client.severity(Y)) == (approx(0.2), 0)
