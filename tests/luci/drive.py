# SPDX-License-Identifier: GPL-2.0
"""The web page's tests. They run in order, on one router."""

import argparse
import json
import os
import shutil
import threading
import time
import traceback

from record import record
from selenium import webdriver
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.support.ui import Select
from serve import server

from router import Router

HOSTILE = "<img src=x onerror=alert(1)>"
PATIENCE_S = 180


def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    for flag in [*flags.split(), "disable-sync", "window-size=1100,900"] + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument("--" + flag)
    return webdriver.Chrome(service=Service(shutil.which("chromedriver")), options=options)


class Page:
    def __init__(self, browser, url):
        self.browser, self.url = browser, url

    def find(self, name):
        return self.browser.find_element("id", name)

    def shows(self, name, wanted):
        deadline = time.monotonic() + PATIENCE_S
        script = "return document.getElementById(arguments[0])?.textContent ?? ''"
        while wanted not in (text := self.browser.execute_script(script, name)):
            assert time.monotonic() < deadline, f"{name} has {text!r}, not {wanted!r}"
            time.sleep(0.5)

    def open(self, password=None):
        self.browser.get(self.url)
        if password is not None:
            time.sleep(3)
            self.browser.find_element("name", "luci_password").send_keys(password + "\n")
        self.shows("apply", "Save")

    def apply(self, outcome, **settings):
        for name, value in settings.items():
            field = self.find("confucius-" + name)
            if field.tag_name == "select":
                Select(field).select_by_value(value)
            else:
                field.clear()
                field.send_keys(value)
        self.browser.execute_script("arguments[0].click()", self.find("apply"))
        self.shows("outcome", outcome)


def it_says_that_it_works(page, router):
    page.shows("verdict", "Confucius is working")


def a_call_appears_with_its_devices_name(page, router):
    router.start("call 2 100")
    page.shows("calls", "laptop (192.168.1.2)Upload")
    page.shows("hosts", "laptop")


def a_hostile_name_stays_text(page, router):
    router.start("receive 3 100")
    for table in ["calls", "hosts", "past-calls"]:
        page.shows(table, HOSTILE)
    assert not page.browser.find_elements("css selector", "#confucius img")


def the_history_has_curves_and_marks_the_calls(page, router):
    script = "return [...document.querySelectorAll(arguments[0])].filter(it => it.getBBox().width > 0).length"
    for shapes in ["path.use", "rect"]:
        assert page.browser.execute_script(script, "#confucius " + shapes) >= 2, shapes


def it_fits_a_phone(page, router):
    phone = {"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": True}
    page.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    width = page.browser.execute_script("return document.documentElement.scrollWidth")
    page.browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert width <= 360, width


def a_changed_setting_reaches_the_qdisc(page, router):
    page.apply("in force", rates="fixed", download="5000", upload="3000", line="cable", reserve="35")
    qdisc = router.run("tc qdisc show dev ifb4wan")
    assert "bandwidth 5Mbit" in qdisc and "overhead 18 mpu 64" in qdisc, qdisc
    upload = json.loads(router.confucius(["status", "--json"])[1])["links"][0]["upload"]
    assert (upload["reserve"], upload["rate_bps"], upload["state"]) == (35, 3_000_000, "fixed"), upload


def a_wrong_setting_is_named_and_changes_nothing(page, router):
    state = "cat /etc/config/*; tc qdisc show; ls /tmp/ran 2>&1; true"
    before = router.run(state)
    page.apply("reserve must be a whole percentage from 0 to 90, not '95'", download="4000", reserve="95")
    for text in ["'; touch /tmp/ran; '", HOSTILE]:
        page.apply(
            f"download must be a whole number of kbit/s from 64 to 100000000, not '{text}'", reserve="50", download=text
        )
    assert router.run(state) == before


def it_names_a_rate_above_the_links(page, router):
    page.apply("in force", download="9000")
    router.run("provider 3000")
    router.start("downloads 8")
    page.shows("verdict", "The rate is above the link's")
    page.apply("in force", rates="auto")
    page.shows("verdict", "Confucius is working")


def it_names_offloading(page, router):
    router.run("for each in flow_offloading{,_hw}; do uci set firewall.@defaults[0].$each=1; done")
    page.shows("verdict", "Flow offloading takes traffic past Confucius")
    router.run("uci revert firewall")


def it_names_cake_and_a_module_that_does_not_fit(page, router):
    router.run("confucius off")
    page.shows("verdict", "cake is still in use")
    router.run("mv $MODULE /tmp/module")
    page.shows("verdict", "the module does not fit this kernel")
    router.run("mv /tmp/module $MODULE")
    page.apply("in force")
    page.shows("verdict", "Confucius is working")


def it_switches_off_and_on(page, router):
    page.apply("in force", enabled="0")
    page.shows("verdict", "switched off")
    router.run("[ -d /sys/module/sch_cake ]")
    page.apply("in force", enabled="1")
    router.run("[ -d /sys/module/sch_confucius_cake ]")


TESTS = [
    it_says_that_it_works,
    a_call_appears_with_its_devices_name,
    a_hostile_name_stays_text,
    the_history_has_curves_and_marks_the_calls,
    it_fits_a_phone,
    a_changed_setting_reaches_the_qdisc,
    a_wrong_setting_is_named_and_changes_nothing,
    it_names_a_rate_above_the_links,
    it_names_offloading,
    it_names_cake_and_a_module_that_does_not_fit,
    it_switches_off_and_on,
]


def main():
    parser = argparse.ArgumentParser(prog="tests/luci/page", description=__doc__)
    parser.add_argument("--url", help="the page in a LuCI whose `confucius` passes its arguments on to --port")
    parser.add_argument("--password", help="root's, in that LuCI")
    parser.add_argument("--port", type=int, default=0, help="POST a JSON list of arguments to 127.0.0.1 there")
    parser.add_argument("--record", action="store_true", help="record the day that `make page` shows, and test nothing")
    args = parser.parse_args()
    if args.record:
        return record()
    with Router() as router, server(router.confucius, args.port) as web, chromium() as browser:
        threading.Thread(target=web.serve_forever, daemon=True).start()
        router.run("true")
        page = Page(browser, args.url or f"http://127.0.0.1:{web.server_port}/")
        page.open(args.password)
        for test in TESTS:
            name = test.__name__.replace("_", " ")
            try:
                test(page, router)
                print("PASS", name, flush=True)
            except Exception:
                print("FAIL", name, "\n   ", traceback.format_exc(limit=-2), flush=True)
        web.shutdown()


if __name__ == "__main__":
    main()
