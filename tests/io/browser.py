"""Headless Chromium, for the tests of the review page."""

import os
import shutil
from contextlib import contextmanager

import pytest

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--mute-audio",
    "--window-size=1100,900",
]


@contextmanager
def chromium():
    """A Selenium driver. The test is skipped where there is no browser."""
    webdriver = pytest.importorskip("selenium.webdriver")
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    chromedriver = shutil.which("chromedriver")
    if browser is None or chromedriver is None:
        pytest.skip("the review page is tested in Chromium; install chromium and chromedriver")

    options = webdriver.ChromeOptions()
    options.binary_location = browser
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0  # Chromium does not start its sandbox as root.
    for flag in FLAGS + ["--no-sandbox"] * is_root:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(chromedriver)) as driver:
        yield driver


def as_phone(driver, phone=True):
    screen = {"width": 375, "height": 740, "deviceScaleFactor": 1, "mobile": True}
    if phone:
        driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    else:
        driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
