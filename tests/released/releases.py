"""The releases whose promises are tested. Each is the `program` in its folder."""

import pytest

from tests.released import snapshots
from tests.released.v0_2 import program as v0_2
from tests.released.v0_3 import program as v0_3

RELEASES = {"0.2.0": v0_2, "0.3.0": v0_3}
# The outputs of these studies are left to CI. The first two sample a posterior.
HEAVY = {"bayes", "integrated", "delayed_recruitment", "biographies"}


def entries(fixture, part=None):
    """A test case for each entry of every release's fixture: its release, name and value."""
    cases = []
    for version, release in RELEASES.items():
        document = snapshots.released(release, fixture)
        for name, value in (document[part] if part else document).items():
            marks = [pytest.mark.ci] if fixture == "outputs" and name in HEAVY else []
            cases.append(pytest.param(release, name, value, id=f"{version}-{name}", marks=marks))
    return pytest.mark.parametrize(("release", "name", "released"), cases)


each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=list(RELEASES))
