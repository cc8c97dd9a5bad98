import argparse
import collections
import dataclasses
import functools
import hashlib
import http.server
import os
import sys
import threading
from pathlib import Path

import deepinv
import pytest
import torch

import icrestore
from icrestore import IcrestoreError
from icrestore.io import store
from icrestore.networks import checkpoints, published, registry
from icrestore.options import Options
from icrestore.psf import kernels

CPU = torch.device("cpu")
SMALL = {"nc": (8, 8, 16, 16), "pretrained": None}


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves the test's folder on loopback."""
    monkeypatch.delenv("ICRESTORE_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


def denoiser(spec):
    return registry.Priors.of(Options("pgd"), spec, "cpu").denoisers()[0]


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("drunet", lambda: deepinv.models.DRUNet(pretrained=None)),
        ("gs-drunet", deepinv.models.GSDRUNet),
        ("prox-drunet", lambda: deepinv.models.GSDRUNet(act_mode="s")),
    ],
)
def test_named_networks_download_once_and_match_deepinv(server, monkeypatch, name, build):
    theirs, x = build().eval(), torch.rand(1, 3, 32, 32)
    state = theirs.state_dict()
    lightning = {"state_dict": state, "hyper_parameters": argparse.Namespace(act_mode="s")}
    torch.save(state if name == "drunet" else lightning, "served")
    network = dataclasses.replace(
        published.NETWORKS[name], files={3: ("w.ckpt", f"{server}/served")}
    )
    monkeypatch.setitem(published.NETWORKS, name, network)
    for _ in range(2):
        published.named.cache_clear()
        torch.testing.assert_close(
            denoiser(name)(x, 0.1), theirs(x.clone(), 0.1), atol=1e-3, rtol=1e-3
        )
        Path("served").unlink(missing_ok=True)
    published.named.cache_clear()


@pytest.mark.parametrize("channels", [1, 3])
def test_addresses_are_deepinvs(monkeypatch, channels):
    def stop(url, **_):
        raise LookupError(url)

    for name, module, build in (
        ("drunet", "drunet", deepinv.models.DRUNet),
        ("gs-drunet", "GSPnP", deepinv.models.GSDRUNet),
    ):
        monkeypatch.setattr(
            __import__(f"deepinv.models.{module}", fromlist=["_"]), "load_state_dict_from_url", stop
        )
        with pytest.raises(LookupError) as asked:
            build(
                in_channels=channels, out_channels=channels, nc=SMALL["nc"], pretrained="download"
            )
        assert asked.value.args[0] == published.NETWORKS[name].files[channels][1]


def test_a_failed_download_says_what_to_put_where(server, monkeypatch):
    monkeypatch.setattr(kernels, "LEVIN_URL", f"{server}/gone")
    with pytest.raises(IcrestoreError, match=r"/gone.*kernels/Levin09\.mat under ICRESTORE_DATA"):
        kernels.load("levin1")
    Path("file").write_bytes(b"right")
    with pytest.raises(IcrestoreError, match="SHA-256"):
        store.fetch("f", f"{server}/file", "0" * 64)
    assert not [path for path in Path(".cache").rglob("*") if path.is_file()]
    assert (
        store.fetch("f", f"{server}/file", hashlib.sha256(b"right").hexdigest()).read_bytes()
        == b"right"
    )


def test_a_users_checkpoint_of_any_width_on_any_picture():
    theirs, x = deepinv.models.GSDRUNet(act_mode="s", **SMALL), torch.rand(1, 3, 32, 40)
    torch.save(theirs.state_dict(), "mine.pt")
    ours = denoiser("prox-drunet:mine.pt")
    torch.testing.assert_close(ours(x, 0.1), theirs(x.clone(), 0.1), atol=1e-4, rtol=1e-3)
    assert denoiser("mine.pt")(x[:, :1, :5, :9], 0.1).shape == (1, 1, 5, 9)


def lightning(state, prefix):
    """Laid out as Prox-PnP's training saves it, with three metrics beside the network."""
    state = {key.replace("student_grad.model.", prefix): value for key, value in state.items()}
    state["train_PSNR.data_range"] = torch.tensor(float("nan"))
    state["val_PSNR.total"] = torch.tensor(0)
    state["train_teacher_PSNR.sum_squared_error"] = []
    schedule = {"milestones": collections.Counter([300, 600]), "gamma": 0.5}
    return {"epoch": 1200, "state_dict": state, "lr_schedulers": [schedule]}


@pytest.mark.parametrize("prefix", ["student_grad.model.", "student_grad."])
@pytest.mark.parametrize("spec", ["prox-drunet", "prox-drunet:weights/Prox_DRUNet.ckpt"])
def test_lightning_checkpoints_load_by_name_and_as_files(monkeypatch, tmp_path, prefix, spec):
    theirs, x = deepinv.models.GSDRUNet(act_mode="s", **SMALL), torch.rand(1, 3, 32, 32)
    Path("weights").mkdir()
    torch.save(lightning(theirs.state_dict(), prefix), "weights/Prox_DRUNet.ckpt")
    monkeypatch.setenv("ICRESTORE_DATA", str(tmp_path))
    monkeypatch.setattr(published, "_build", functools.partial(published._build, nc=SMALL["nc"]))
    published.named.cache_clear()
    torch.testing.assert_close(denoiser(spec)(x, 0.1), theirs(x.clone(), 0.1), atol=1e-4, rtol=1e-3)
    published.named.cache_clear()


@pytest.mark.parametrize("prefix", ["student_grad.model.", "student_grad."])
def test_a_lightning_checkpoints_own_weights_are_still_checked(prefix):
    state = deepinv.models.GSDRUNet(**SMALL).state_dict()
    key = "student_grad.model.m_up1.0.weight"
    for name, faulty, cause in (
        ("short.ckpt", {other: state[other] for other in state if other != key}, "does not fit"),
        ("long.ckpt", state | {"student_grad.model.m_head.bias": torch.ones(8)}, "does not fit"),
        ("nan.ckpt", state | {key: state[key] * float("nan")}, "finite weights"),
    ):
        torch.save(lightning(faulty, prefix), name)
        with pytest.raises(IcrestoreError, match=cause):
            denoiser(name)


@pytest.mark.parametrize(
    "home", ["pytorch_lightning.utilities.parsing", "lightning.fabric.utilities.data"]
)
def test_lightnings_options_are_read_without_lightning(monkeypatch, home):
    options = type("AttributeDict", (dict,), {"__module__": home})
    with monkeypatch.context() as installed:
        for name in (home.partition(".")[0], home):
            installed.setitem(sys.modules, name, argparse.Namespace(AttributeDict=options))
        torch.save({"state_dict": {"w": torch.ones(1)}, "hparams": options(nb=2)}, "a.ckpt")
    assert checkpoints.read(Path("a.ckpt")) == {"w": torch.ones(1)}


def test_mismatched_and_code_bearing_checkpoints_are_refused():
    class Code:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    state = deepinv.models.DRUNet(**SMALL).state_dict()
    torch.save({"state_dict": state, "extra": Code()}, "code.pt")
    del state["m_up1.0.weight"]
    torch.save(state, "short.pt")
    torch.save({"w": torch.ones(1)}, "other.pt")
    for name, cause in (
        ("code.pt", "holds code"),
        ("short.pt", "does not fit"),
        ("other.pt", "not a known"),
    ):
        with pytest.raises(IcrestoreError, match=cause):
            denoiser(name)
    assert not Path("ran").exists()


def test_files_and_pairs_stand_for_the_bundled_priors(small):
    def restored(**more):
        return icrestore.restore(
            small, kernel="shake1", noise=icrestore.Gaussian(5), iterations=2, **more
        ).image

    pair = f"{registry.bundled_path('gs')},tv"
    assert (restored(method="dys-gs-gs", denoiser=pair) == restored(method="dys-gs-tv")).all()
    assert (restored(denoiser=registry.bundled_path("fast")) == restored()).all()
