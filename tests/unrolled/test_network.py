import copy
import pickle
import shutil
from dataclasses import replace

import pytest
import torch
from torch import nn

import l0torch as l0
from l0torch import UnrolledEPIHT
from tests.helpers import blurred, colour, grey, noisy, psnr

BLUR = l0.Blur.gaussian(1.3, 7)
PLAIN = ("thresholds", "theta", "momentum", "filters", "network")
EVERYTHING = (*PLAIN, "signs", "context", "sensor", "colour")
COARSE = l0.Noise(0.02, 0, [9, 9, 6, 3, 1, 1, 1], step=0.03)


def shaken(network, amount=0.02):
    with torch.no_grad():
        for parameter in network.parameters():
            parameter += amount * torch.randn_like(parameter)
    return network


def small(**options):
    return shaken(
        UnrolledEPIHT(l0.Blur(BLUR.kernel), 2, learn=EVERYTHING, width=8, stride=2, **options)
    )


def with_short_warm_start(network):
    """Keep two steps of each phase, since a graph holds a copy of every step."""
    tables = network.default_tables["Blur"]
    phases = tuple(replace(each, steps=min(each.steps, 2)) for each in tables.warm_start)
    network.default_tables["Blur"] = replace(tables, warm_start=phases)
    return network


@pytest.mark.parametrize("learn", [PLAIN, EVERYTHING], ids=["plain", "everything"])
@pytest.mark.parametrize("height", [90, 197])
def test_strips_give_the_picture_of_the_whole(learn, height, monkeypatch):
    network = shaken(UnrolledEPIHT(l0.Identity(), 4, learn=learn, width=8, stride=2), 0.1).double()
    y = noisy(colour(256)[:, :height, :20], 0.05).double()
    whole = network(y)
    monkeypatch.setattr("l0torch.unrolled.strips.LARGEST_REUSED_BLOCK", 0)
    with torch.no_grad():
        torch.testing.assert_close(network(y), whole)


@pytest.mark.parametrize(
    "learn", [(), ("thresholds", "theta", "momentum"), "tight_filters", EVERYTHING]
)
@pytest.mark.parametrize(
    "settings",
    [
        {"operator": BLUR},
        {
            "operator": l0.Blur.motion(7, 20, "periodic"),
            "frame": l0.Framelet("linear", 2),
            "lam": 1e-4,
            "theta": 0.2,
        },
        {
            "operator": l0.Identity(),
            "frame": l0.Framelet("haar", 2),
            "strength": 2,
            "warm_start": False,
        },
    ],
)
def test_untrained_it_is_the_classical_solver(learn, settings):
    y, solver = blurred(colour(29), BLUR).double(), l0.EPIHT(max_iter=5, tol=0, **settings)
    assert psnr(solver.unroll(5, learn=learn)(y), solver(y)) > 110


@pytest.mark.parametrize("shape", [(12, 16), (13, 9), (2, 3)])
@pytest.mark.parametrize(
    "options", [{"stride": 2}, {"stride": 2, "learn": "tight_filters"}, {"learn": "tight_filters"}]
)
def test_strided_and_rotated_banks_stay_tight(shape, options):
    bank, planes = shaken(UnrolledEPIHT(stages=4, **options), 0.3).bank, torch.randn(1, 1, *shape)
    plain, ones = (
        UnrolledEPIHT(stages=4, stride=options.get("stride", 1), learn="filters").bank,
        torch.ones(1, 15, 1),
    )
    for stage in range(4):
        rotated, fixed = (
            b.synthesise(b.analyse(planes, ones, stage), ones, stage, planes) for b in (bank, plain)
        )
        torch.testing.assert_close(rotated, fixed, atol=1e-4, rtol=0)
    if shape == (12, 16) and "stride" in options:
        # At stage 0 the windows start one pixel early; what is missing is their mean.
        means = nn.functional.avg_pool2d(nn.functional.pad(planes, [1] * 4, "circular"), 4, 2)
        low = nn.functional.conv_transpose2d(
            nn.functional.pad(means, [1] * 4, "circular"), torch.ones(1, 1, 4, 4) / 4, stride=2
        )
        details = plain.synthesise(plain.analyse(planes, ones, 0), ones, 0, planes)
        torch.testing.assert_close(details + low[..., 3:-3, 3:-3], planes)


def test_gradients_reach_every_weight_the_kernel_and_a_network_in_front():
    kernel, front, network = BLUR.kernel.clone().requires_grad_(), nn.Conv2d(3, 3, 1), small()
    y = front(blurred(colour(24), BLUR)[None])
    network(y, l0.Blur(kernel), noise=COARSE).square().sum().backward()
    for tensor in (kernel, front.weight, *network.parameters()):
        assert tensor.grad.isfinite().all()
        assert tensor.grad.abs().sum() > 0


def test_any_optimizer_improves_it():
    network, truth = l0.EPIHT(BLUR, strength=6).unroll(3, learn="thresholds"), grey(32)
    y, optimizer = blurred(truth, BLUR), torch.optim.Adam(network.parameters(), 0.02)
    before = psnr(network(y), truth)
    for _ in range(25):
        optimizer.zero_grad()
        (network(y) - truth).square().mean().log().backward()
        optimizer.step()
    assert psnr(network(y), truth) > before + 0.3


def test_shared_stages_have_one_set_of_weights():
    counts = [
        sum(p.numel() for p in UnrolledEPIHT(stages=n, learn=EVERYTHING, shared=True).parameters())
        for n in (1, 9)
    ]
    assert counts[0] == counts[1]


def test_wild_weights_keep_thresholds_positive():
    network, plans = shaken(small(), 50), []
    network.schedule.register_forward_hook(lambda _, __, plan: plans.append(plan))
    network(noisy(grey(16)))
    assert plans[0].thresholds.min() > 0
    assert plans[0].theta.min() > 0


def test_checkpointing_gives_the_same_gradients_from_a_quarter_of_the_memory():
    def run(checkpoint):
        torch.manual_seed(0)
        network, saved = shaken(UnrolledEPIHT(BLUR, 30, checkpoint=checkpoint)), {}

        def keep(tensor):
            saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            loss = network(noisy(grey(32))).square().sum()
        return torch.autograd.grad(loss, list(network.parameters())), sum(saved.values())

    (plain, stored), (recomputed, kept) = run(False), run(True)
    torch.testing.assert_close(recomputed, plain)
    assert kept < stored / 4


@pytest.mark.parametrize("operator", [BLUR, None], ids=["known", "estimated"])
def test_compiles_without_a_graph_break(operator):
    network = with_short_warm_start(small(warm_start=operator is not None))
    network.operator, y = operator, blurred(grey(32), BLUR)[None]
    result = torch.compile(network, fullgraph=True, backend="eager")(y)
    assert psnr(result, network(y)) > 60
    result.sum().backward()
    assert network.schedule.theta.grad.abs().sum() > 0


@pytest.mark.skipif(not shutil.which("c++"), reason="Inductor needs a C++ compiler")
@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
def test_the_default_compiler_gives_eagers_values_and_gradients():
    options = {"learn": EVERYTHING, "width": 2, "stride": 2, "warm_start": False, "noise": 0.02}
    network = shaken(UnrolledEPIHT(l0.Blur(BLUR.kernel, "periodic"), 1, **options)).double()
    y, found = blurred(grey(16), BLUR)[None].double().requires_grad_(), []
    for way in (network, torch.compile(network, fullgraph=True)):
        image = way(y)
        inputs = y, *network.parameters()
        found.append(
            [
                image,
                *torch.autograd.grad(
                    image.square().sum(), inputs, allow_unused=True, materialize_grads=True
                ),
            ]
        )
    torch.testing.assert_close(found[1], found[0], rtol=1e-6, atol=1e-8)


def test_a_second_size_is_compiled_for_itself():
    def backend(graph, inputs):
        spectra = [
            n.meta["example_value"] for n in graph.graph.nodes if n.target is torch.fft.rfftn
        ]
        sides.append({str(spectrum.shape[-2]) for spectrum in spectra})
        return graph

    torch.compiler.reset()
    network, sides = (
        UnrolledEPIHT(l0.Blur(BLUR.kernel, "periodic"), 1, warm_start=False, noise=0.02),
        [],
    )
    compiled = torch.compile(network, fullgraph=True, backend=backend)
    for side in (16, 20):
        compiled(grey(side)[None])
    assert sides == [{"16"}, {"20"}]


def test_each_stage_keeps_a_coefficient_whole_or_removes_it():
    network, calls = small(), []
    network.neighbourhood.register_forward_hook(
        lambda _, given, out: calls.append((given[0], out[0]))
    )
    network(blurred(colour(25), BLUR))
    for bands, removed in calls:
        is_kept = removed == 0
        assert is_kept.any() and not is_kept.all()
        assert torch.equal(removed[~is_kept], bands[~is_kept])


def test_only_a_network_that_learns_the_sensor_reads_a_jpegs_step():
    y, without = noisy(grey(24)), replace(COARSE, step=0)
    for learn in (PLAIN, EVERYTHING):
        network = shaken(UnrolledEPIHT(l0.Identity(), 2, learn=learn, width=4), 0.1)
        assert torch.equal(network(y, noise=COARSE), network(y, noise=without)) == (learn is PLAIN)


@pytest.mark.parametrize("make", [small, l0.EPIHT])
def test_a_batch_from_one_camera_gives_each_picture_as_if_alone(make):
    kernels = torch.stack([l0.Blur.gaussian(width, 7).kernel for width in (0.6, 2)])[:, None]
    solver, y = (
        make(gamma=1, clip=None, bounds=None, mend=False).double(),
        noisy(torch.stack([grey(24), grey(24).mT])).double(),
    )
    alone = [
        solver(each, l0.Blur(kernel), noise=COARSE) for each, kernel in zip(y, kernels, strict=True)
    ]
    assert psnr(solver(y, l0.Blur(kernels), noise=COARSE), torch.stack(alone)) > 100


def test_exports():
    network, y = with_short_warm_start(small()), blurred(grey(32), BLUR)[None]
    other = blurred(colour(32)[:1], BLUR, 0.03)[None]
    assert psnr(torch.export.export(network, (y,)).module()(other), network(other)) > 60


def test_precisions_devices_and_copies():
    network, y = small(), blurred(grey(24), BLUR)
    expected = network(y)
    with torch.autocast("cpu", torch.bfloat16):
        result = network(y.bfloat16())
    result.sum().backward()
    assert result.dtype == torch.bfloat16
    for twin in (
        copy.deepcopy(network).double(),
        pickle.loads(pickle.dumps(network)),
        copy.deepcopy(network).half(),
    ):
        assert psnr(twin(y), expected) > 45
    twin = copy.deepcopy(network)
    twin.low_precision = True
    assert 45 < psnr(twin(y), expected) < 100
    assert psnr(network(y[0].double().numpy()), expected) > 55
    assert network.to("meta")(y.to("meta")).shape == y.shape


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_agrees_with_the_cpu():
    network, y = small(), blurred(colour(32), BLUR)
    expected = network(y)
    assert psnr(network.cuda()(y.cuda()).cpu(), expected) > 45


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: UnrolledEPIHT(learn=["weights"]), "choose among"),
        (lambda: UnrolledEPIHT(learn="context"), "learn 'network' too"),
        (lambda: UnrolledEPIHT(stages=0), "stages must be"),
        (lambda: UnrolledEPIHT(frame=l0.Wavelet()), "Framelet or a DCTFrame"),
        (lambda: UnrolledEPIHT(frame=l0.Framelet(), stride=2), "stride"),
        (lambda: l0.UnrolledEPIHT.from_solver(l0.EPIHTLS()), "fast variant"),
        (lambda: l0.UnrolledEPIHT.from_solver(l0.ISTA()), "L0 penalty"),
        (lambda: UnrolledEPIHT(l0.Matrix(torch.eye(3)))(torch.ones(3)), "use EPIHT"),
    ],
)
def test_mistakes_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
