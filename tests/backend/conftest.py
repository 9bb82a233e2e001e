import pytest

from gpufusion.backend import get_backend, gpu
from tests.backend.standin import make_cuda


@pytest.fixture(scope="session")
def standin_cuda(tmp_path_factory):
    return make_cuda(tmp_path_factory.mktemp("cuda"))


@pytest.fixture
def pretend_gpu(standin_cuda, monkeypatch):
    """Make the stand-in the machine's GPU."""
    monkeypatch.setattr(gpu, "load_cuda", lambda: standin_cuda)


@pytest.fixture(scope="session")
def real_gpu():
    try:
        return get_backend("cupy")
    except gpu.NoGpuError as error:
        pytest.skip(f"no GPU: {error.reason}")


@pytest.fixture(
    scope="session", params=["numpy", "host build", pytest.param("device", marks=pytest.mark.gpu)]
)
def backend(request):
    if request.param == "host build":
        return gpu.GpuBackend(request.getfixturevalue("standin_cuda"))
    return (
        request.getfixturevalue("real_gpu") if request.param == "device" else get_backend("numpy")
    )
