import re
import shutil
import subprocess
import sys
import time

import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata
from torch.utils.tensorboard import SummaryWriter

from tests.support import CHROMIUM, fitted, hasty, linear_data, needs_chromium, same_state
from torchnpsem import NPSEM, Callback, LinearDynamics, NeuralDynamics, TrueNoise

STATES, VALUES = linear_data(150, missing=0.1)
Y = pd.DataFrame(VALUES, columns=["hs", "m/s $^$"])


def fit(iterations, **options):
    model = NPSEM()
    return model, model.fit(
        Y, iterations=iterations, log_dir="logs", seed=0, progress=False, **options
    )


def events():
    return EventAccumulator("logs", {"scalars": 0, "images": 0}).Reload()


def test_every_tag_is_logged_and_logging_changes_nothing():
    model, history = fit(7, truth=STATES, validation=Y, callbacks=[TrueNoise(0.25, 0.35)])
    logged = events()
    assert set(logged.Tags()["scalars"]) >= {
        "theta/Q",
        "theta/R",
        "theta/Q_hs",
        "theta/R_m_s $^$",
        "rmse/one_step",
        "rmse/state",
        "rmse/validation",
        "catalog/neighbors",
        "fit/log_likelihood",
        "sampler/replaced",
        "sampler/ess",
        "speed/steps_per_second",
        "time/sample",
        "time/refit",
        "true/Q",
    }
    assert [event.value for event in logged.Scalars("theta/Q")] == pytest.approx(
        history.to_frame()["Q"].tolist()
    )
    for tag in ("catalog/scatter", "state/series"):
        assert [image.step for image in logged.Images(tag)] == [1, 7]
    assert logged.PluginTagToContent("hparams")
    assert same_state(model, fitted(Y, None, 7))
    exact = model.log_likelihood(Y, seed=0) / Y.count().sum()
    assert logged.Scalars("fit/log_likelihood")[-1].value == pytest.approx(exact, abs=0.08)


def test_a_fit_with_memory_shows_its_start_its_loss_and_what_ran():
    NPSEM(order=2).fit(Y, iterations=1, log_dir="logs", seed=0, progress=False)
    logged = events()
    assert len(logged.Scalars("start/linear, up to 2 lags/R")) == 16
    assert logged.Scalars("catalog/left_out_loss")
    assert logged.Scalars("train/loss")
    assert 0 < logged.Scalars("sampler/ess_share")[0].value <= 1
    settings = b"".join(logged.PluginTagToContent("hparams").values())
    assert b"GaussNewton" in settings
    assert b"FoldNetworks" in settings
    assert b"CPFBS" not in settings


@hasty
def test_a_network_s_run_goes_to_the_user_s_writer_with_true_settings():
    torch.manual_seed(0)
    module, writer = torch.nn.Linear(2, 2), SummaryWriter("logs")
    dynamics = NeuralDynamics(module, torch.optim.SGD(module.parameters(), 0.25), steps=2, folds=3)
    own = [lambda report: report.writer.add_scalar("mine", report.iteration, report.iteration)]
    sums = []
    own.append(lambda report: sums.append(module.weight.sum().item()))
    options = {"iterations": 4, "pictures_every": 2, "callbacks": own, "progress": False}
    history = NPSEM(dynamics).fit(Y, log_dir=writer, seed=0, **options)
    assert writer.file_writer is not None
    logged = events()
    writer.close()
    assert [event.value for event in logged.Scalars("train/learning_rate")] == [0.25] * 4
    assert all(
        len(logged.Scalars(tag)) == 4 for tag in ("mine", "train/loss", "train/gradient_norm")
    )
    assert [image.step for image in logged.Images("catalog/scatter")] == [2, 4]
    last = logged.Histograms("weights/weight")[-1].histogram_value
    assert last.sum == pytest.approx(sums[-1], abs=1e-6)
    contents = logged.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    shown = metadata.parse_session_start_info_plugin_data(contents).hparams
    assert shown["dynamics.learning_rate"].number_value == 0.25
    assert shown["dynamics.optimizer"].string_value == "SGD"
    assert shown["seasons"].string_value == "none"
    assert "dynamics.hidden" not in shown
    assert history[0].writer is None


@hasty
def test_a_warm_start_continues_the_curves():
    model, _ = fit(2, pictures_every=0)
    model.fit(Y, iterations=2, log_dir="logs", warm_start=True, pictures_every=0, progress=False)
    assert [event.step for event in events().Scalars("theta/Q")] == [1, 2, 3, 4]
    assert not events().Tags()["images"]


@hasty
def test_a_resumed_run_draws_one_unbroken_curve():
    fit(3, checkpoint="run.pt")
    shutil.copy("run.pt", "older.pt")
    time.sleep(1)  # TensorBoard orders the files by their second.
    fit(6, checkpoint="run.pt")
    time.sleep(1)
    # As after a kill, the events now reach further than the checkpoint.
    fit(9, checkpoint="older.pt")
    assert [event.step for event in events().Scalars("theta/Q")] == list(range(1, 10))


@hasty
def test_events_appear_while_the_fit_is_running():
    def wait_for_events(report):
        deadline = time.monotonic() + 30
        while report.iteration == 2 and "theta/Q" not in events().Tags()["scalars"]:
            assert time.monotonic() < deadline
            time.sleep(0.2)

    assert len(fit(3, callbacks=[wait_for_events])[1]) == 3


@hasty
@needs_chromium
def test_the_real_server_shows_curves_and_images_in_a_browser():
    from playwright.sync_api import expect, sync_playwright

    fit(12, truth=STATES, pictures_every=4)
    command = [
        sys.executable,
        "-m",
        "tensorboard.main",
        "--logdir=logs",
        "--host=127.0.0.1",
        "--port=0",
    ]
    with subprocess.Popen(
        [*command, "--load_fast=false"], stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            address = next(
                found[0] for line in server.stderr if (found := re.search(r"http://127\S+", line))
            )
            with sync_playwright() as playwright:
                flags = ["--disable-gpu", "--disable-background-networking"]
                page = playwright.chromium.launch(executable_path=CHROMIUM, args=flags).new_page(
                    viewport={"width": 1600, "height": 1300}
                )
                page.route(lambda url: not url.startswith(address), lambda route: route.abort())
                expect.set_options(timeout=60_000)
                # The page asks only once, so the server must have read the events by then.
                images = f"{address}data/plugin/images/images?run=.&tag=state/series&sample=0"
                deadline = time.monotonic() + 60
                while page.request.get(images).text().count('"step"') < 3:
                    assert time.monotonic() < deadline
                    time.sleep(0.2)
                page.goto(address)
                for title in ("Overview/Q", "Overview/R", "catalog/scatter"):
                    expect(page.locator("card-view", has_text=title)).to_be_attached()
                page.screenshot(path="opening.png")
                page.goto(f"{address}#hparams")
                expect(page.locator("tf-hparams-table-view")).to_contain_text("AnchoredLLR")
                expect(page.locator("tf-hparams-table-view")).to_contain_text("theta/Q")
                page.screenshot(path="hparams.png")
                page.goto(f"{address}#custom_scalars")
                chart = page.locator(
                    "tf-custom-scalar-multi-line-chart-card", has_text="process noise"
                )
                expect(chart.locator("path.line[d*='L']").first).to_be_attached()
                page.goto(f"{address}#images")
                card = page.locator("tf-image-loader", has_text="catalog/scatter")
                expect(card.locator("img")).to_have_js_property("naturalHeight", 340)
                expect(card.locator("paper-slider")).to_have_attribute("aria-valuemax", "2")
        finally:
            server.kill()


@hasty
def test_the_start_is_on_disk_while_it_runs_and_once_after_a_resume():
    class Watcher(Callback):
        def on_trial(self, trial):
            if (trial.name, trial.iteration) == ("column 0", 3):
                writer.flush()
                self.seen = events().Scalars("start/column 0/log_likelihood")

    writer, watcher = SummaryWriter("logs"), Watcher()
    options = {"y": Y["hs"], "checkpoint": "run.pt", "seed": 0, "progress": False}
    model = NPSEM(LinearDynamics(), order=2, drift=True)
    model.fit(**options, iterations=1, log_dir=writer, callbacks=[watcher])
    writer.close()
    assert [event.step for event in watcher.seen] == [1, 2]
    whole = [event.value for event in events().Scalars("start/column 0/R")]
    shutil.rmtree("logs")
    model.fit(**options, iterations=2, log_dir="logs")
    assert [event.value for event in events().Scalars("start/column 0/R")] == whole
    assert len(set(whole)) > 2
