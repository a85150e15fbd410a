"""What packaging/build makes, installed on a clean Debian."""

import re
import shlex
import subprocess

import pytest

from containers import docker
from processes import wait_until
from servers import RELEASED

IMAGE = "pushbell-test:packaged"
# What systemd needs in order to manage control groups and to sandbox a unit.
LIVE_SYSTEMD = ["--cap-add", "SYS_ADMIN", "--security-opt", "apparmor=unconfined"]
LIVE_SYSTEMD += ["--cgroupns", "private", "--tmpfs", "/run", "--tmpfs", "/run/lock"]
INSTALL = "DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends"
# The released binary in today's package, with a lower version.
REPACK = """
dpkg-deb --raw-extract /packages/*.deb old && install /released old/usr/bin/pushbell
sed -i 's/^Version: .*/&~old/' old/DEBIAN/control && dpkg-deb -Znone --build old
"""


@pytest.fixture(scope="module")
def packages(clone, variables, tmp_path_factory):
    folder = tmp_path_factory.mktemp("packages")
    environment = variables | {"PUSHBELL_IMAGE": IMAGE}
    subprocess.run([clone / "packaging/build", folder], env=environment, check=True)
    return folder


@pytest.fixture
def machine(container, packages):
    """Starts a container, and returns a function that runs a script in it."""

    def start(*arguments):
        mounts = [
            "--volume",
            f"{packages}:/packages:ro",
            "--volume",
            f"{RELEASED[-1]}:/released:ro",
        ]
        identifier = container(*mounts, "--workdir", "/root", *arguments)
        return lambda script: docker("exec", identifier, "bash", "-euc", script)

    return start


def boot(machine, variables):
    run = machine(*LIVE_SYSTEMD, variables["SYSTEMD_IMAGE"])
    state = "systemctl is-system-running || true"
    wait_until("systemd is up", lambda: run(state) in ["running", "degraded"])
    return run


def wait_until_serving(run):
    probe = "(exec 3<>/dev/tcp/127.0.0.1/8080) 2>/dev/null && echo up || true"
    wait_until("it serves", lambda: run(probe) == "up")


def test_the_checksums_cover_every_file(packages):
    checked = subprocess.check_output(
        ["sha256sum", "--check", "SHA256SUMS"], cwd=packages, text=True
    )
    assert len(checked.splitlines()) == len(list(packages.iterdir())) - 1 == 3


def test_the_deb_installs_upgrades_and_goes_without_losing_a_message(machine, variables):
    run = boot(machine, variables)
    run(f"{REPACK}\napt-get update -qq && {INSTALL} ./old.deb")
    wait_until_serving(run)
    run("pushbell listen --count 0 && pushbell send subscription.json 'before the upgrade'")
    run("""echo 'max-ttl = "7d"' >>/etc/pushbell.toml""")

    main = "$(systemctl show --value --property MainPID pushbell)"
    old_process = run(f"echo {main}")

    run(f"{INSTALL} /packages/*.deb")
    wait_until_serving(run)
    assert run(f"stat --format %U /proc/{main}") == "pushbell"
    assert run(f"echo {main}") != old_process
    assert run("pushbell listen --count 1") == "before the upgrade"
    assert run("stat --format '%G %a' /etc/pushbell.toml; tail -1 /etc/pushbell.toml").split(
        "\n"
    ) == [
        "pushbell 640",
        'max-ttl = "7d"',
    ]
    assert "NODE" in run("runuser -u pushbell -- pushbell status --config /etc/pushbell.toml")
    assert re.search(r"PUSHBELL SERVE.*--public-url", run("man pushbell"), re.DOTALL)
    assert "pushbell" in run("source /usr/share/bash-completion/completions/pushbell; complete")

    run(f"pushbell send subscription.json 'before the crash' && kill -KILL {main}")
    wait_until_serving(run)
    assert run("pushbell listen --count 1") == "before the crash"

    run("pushbell send subscription.json 'before the purge' && apt-get purge -y -qq pushbell")
    assert (
        run(
            "systemctl is-active pushbell || true; ls /etc/systemd/system/*/ | grep -c pushbell || true"
        )
        == "inactive\n0"
    )
    run(f"{INSTALL} /packages/*.deb")
    wait_until_serving(run)
    assert (
        run("pushbell listen --count 1; systemctl is-enabled pushbell")
        == "before the purge\nenabled"
    )


def test_the_deb_works_without_systemd(machine, variables):
    run = machine(variables["DEBIAN_IMAGE"], "sleep", "600")
    run(f"apt-get update -qq && {INSTALL} /packages/*.deb")

    run("runuser -u pushbell -- pushbell serve --config /etc/pushbell.toml &>log &")
    wait_until_serving(run)

    assert re.search("ok +delivery", run("pushbell doctor http://127.0.0.1:8080"))


def test_the_tarball_runs_under_systemd_as_the_docs_say(machine, variables, clone):
    run = boot(machine, variables)
    guide = (clone / "docs/deploying.md").read_text()
    [steps] = re.findall(r"sudo tar -xf.*?enable --now pushbell", guide, re.DOTALL)

    run(
        "cd /packages\n"
        + steps.replace("sudo ", "").replace("amd64", "$(dpkg --print-architecture)")
    )
    wait_until_serving(run)

    assert re.search("ok +delivery", run("pushbell doctor http://127.0.0.1:8080"))
    run("install -d -o pushbell -m 700 /var/backups/pushbell && mkdir -p /etc/cron.d")
    [schedule] = re.findall(r'echo "0 3 .*?/etc/cron.d/pushbell', guide, re.DOTALL)
    job = run(schedule.replace("sudo ", "")).split(" pushbell ", 1)[1]
    assert "Copied" in run(f"runuser -u pushbell -- sh -c {shlex.quote(job)}")


def test_compose_runs_the_saved_image_without_building(compose, packages):
    docker("image", "rm", "--no-prune", IMAGE)
    docker("load", "--input", *packages.glob("*.image.tar.gz"))
    compose.set(PUSHBELL_IMAGE=IMAGE)
    compose.variables["RUST_IMAGE"] = "so that a build would fail"

    compose("up", "--detach", "--wait")

    doctor = ["doctor", "https://localhost:8443", "--ca", "/data/ca.pem"]
    assert re.search("ok +delivery", compose("exec", "pushbell", "pushbell", *doctor))
