"""Reading pages in Chromium, on a phone's screen and with no network."""

import base64
import json
import re
import shutil
import tomllib
from pathlib import Path
from urllib.parse import urldefrag, urlsplit
from urllib.request import url2pathname

import pytest

WIDTH, COLUMN_PT = 390, 243


def chromium():
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or pytest.fail("install chromium and chromium-driver")
    for argument in (
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost",
    ):
        options.add_argument(argument)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    driver = webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))
    screen = {"width": WIDTH, "height": 800, "deviceScaleFactor": 1, "mobile": True}
    driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    return driver


def _check_downloads(links, figures):
    content = {"text/csv": [], "application/pdf": [], "application/toml": []}
    for link in links:
        content[link[5 : link.index(";")]].append(base64.b64decode(link.partition(",")[2]))
    assert len(content["text/csv"]) == len(content["application/pdf"]) == figures
    assert all(table.startswith(b"series,") and table.count(b"\n") > 1 for table in content["text/csv"])
    for pdf in content["application/pdf"]:
        assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) == COLUMN_PT
        assert b"/Type3" not in pdf
    assert all("search" in tomllib.loads(text.decode()) for text in content["application/toml"])


def crawl(browser, start):
    """Follow every link and anchor, and return the files that are reached."""
    waiting, anchors, ids, run = [start], set(), {}, browser.execute_script
    while waiting:
        path = waiting.pop()
        assert path.stat().st_size
        ids[path] = []
        if path.suffix != ".html":
            continue
        browser.get(path.as_uri())
        assert "SIMULATED" in browser.title
        assert run("return [...document.images].every(image => image.naturalWidth > 0)")
        assert run("return document.documentElement.scrollWidth") <= WIDTH, path
        ids[path] = run("return [...document.querySelectorAll('[id]')].map(element => element.id)")
        assert len(set(ids[path])) == len(ids[path]), path
        links = run("return [...document.links].map(link => link.href)")
        _check_downloads([link for link in links if link.startswith("data:")], run("return document.images.length"))
        for url, anchor in (urldefrag(link) for link in links if not link.startswith("data:")):
            assert urlsplit(url).scheme == "file"
            anchors.add((target := Path(url2pathname(urlsplit(url).path)), anchor))
            waiting += [target] * (target not in ids and target not in waiting)
    assert [(target, anchor) for target, anchor in anchors if anchor and anchor not in ids[target]] == []
    assert browser.get_log("browser") == []
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    requests = (event["params"]["request"] for event in events if event["method"] == "Network.requestWillBeSent")
    assert {urlsplit(request["url"]).scheme for request in requests} - {"chrome"} == {"file", "data"}
    return set(ids)
