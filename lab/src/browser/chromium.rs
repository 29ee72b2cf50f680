// SPDX-License-Identifier: GPL-2.0-only
//! A headless Chromium that runs the functions of `call.js`, driven over its DevTools pipe.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::net::Namespace;

/// Longer than all the waits of `call.js` together.
const PATIENCE: Duration = Duration::from_secs(180);
const LOG_LINES: usize = 10;

const FLAGS: &[&str] = &[
    "--headless",
    "--remote-debugging-pipe",
    // It is root of its namespaces, where the sandbox refuses to run. It sees no page but ours.
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-extensions",
    "--disable-sync",
    "--disable-background-timer-throttling",
    "--disable-renderer-backgrounding",
    "--use-fake-device-for-media-stream",
    "--use-fake-ui-for-media-stream",
    // There is no mDNS here, and the address bar's popups would each take a process.
    "--disable-features=WebRtcHideLocalIpsWithMdns,WebUIOmniboxPopup,WebUIOmniboxAimPopup",
];

pub struct Chromium {
    child: Child,
    input: ChildStdin,
    messages: Receiver<Value>,
    log: PathBuf,
    /// The DevTools session of its one tab.
    tab: Option<String>,
    last_id: u64,
    pub version: String,
}

impl Chromium {
    /// Starts it in `namespace`, with its files in the new directory `home` and `film` as its camera.
    pub fn start(program: &Path, namespace: &Namespace, home: &Path, film: &Path) -> Result<Self> {
        fs::create_dir(home)?;
        // Only a page from a file or over TLS may use the camera.
        let page = home.join("call.html");
        fs::write(&page, "<!doctype html><title>A call</title>")?;
        let log = home.join("log");

        // All its processes end with their namespace of process ids, however we end.
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "KILL"]);
        command.args(["unshare", "--pid", "--mount-proc", "--kill-child"]);
        // Chromium reads commands from descriptor 3, and answers on 4.
        command.args(["sh", "-c", r#"exec "$@" 3<&0 4>&1 </dev/null >&2"#, "sh"]);
        command.arg(program).args(FLAGS);
        command.arg(flag("--user-data-dir=", &home.join("profile")));
        command.arg(flag("--use-file-for-fake-video-capture=", film));
        command.arg(page);
        // It must not find the user's desktop, proxy or settings.
        command.env_clear().env("HOME", home).env("TMPDIR", home);
        command.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        for bus in ["DBUS_SESSION_BUS_ADDRESS", "DBUS_SYSTEM_BUS_ADDRESS"] {
            command.env(bus, "disabled:");
        }
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = namespace.spawn(command.stderr(File::create(&log)?))?;

        let output = BufReader::new(child.stdout.take().context("Chromium has an output")?);
        let (sender, messages) = mpsc::channel();
        std::thread::spawn(move || {
            let texts = output.split(0).map_while(Result::ok);
            let mut parsed = texts.filter_map(|text| serde_json::from_slice(&text).ok());
            parsed.try_for_each(|message| sender.send(message))
        });
        let mut browser = Self {
            input: child.stdin.take().context("Chromium has an input")?,
            child,
            messages,
            log,
            tab: None,
            last_id: 0,
            version: String::new(),
        };
        browser.open_tab()?;
        Ok(browser)
    }

    fn open_tab(&mut self) -> Result<()> {
        let version = self.command("Browser.getVersion", json!({}))?;
        self.version = version["product"].as_str().unwrap_or_default().into();
        let deadline = Instant::now() + PATIENCE;
        let target = loop {
            let mut targets = self.command("Target.getTargets", json!({}))?;
            let targets = targets["targetInfos"].as_array_mut().into_iter();
            if let Some(tab) = targets.flatten().find(|tab| tab["title"] == "A call") {
                break tab["targetId"].take();
            }
            if Instant::now() > deadline {
                return Err(self.failure("did not open its page"));
            }
            std::thread::sleep(Duration::from_millis(100));
        };
        let attach = json!({"targetId": target, "flatten": true});
        let session = self.command("Target.attachToTarget", attach)?;
        self.tab = session["sessionId"].as_str().map(String::from);
        self.evaluate(include_str!("call.js")).map(drop)
    }

    /// Calls a function of `call.js`, and waits for its result.
    pub fn run<T: DeserializeOwned>(&mut self, function: &str, argument: Value) -> Result<T> {
        let result = self.evaluate(&format!("{function}({argument})"))?;
        serde_json::from_value(result).with_context(|| format!("the result of {function}"))
    }

    fn evaluate(&mut self, script: &str) -> Result<Value> {
        let request = json!({"expression": script, "awaitPromise": true, "returnByValue": true});
        let mut answer = self.command("Runtime.evaluate", request)?;
        if let Some(details) = answer.get("exceptionDetails") {
            // The lines after the first are its stack.
            let thrown = details["exception"]["description"]
                .as_str()
                .unwrap_or_default();
            let thrown = thrown.lines().next().unwrap_or("a script failed");
            bail!("{}", thrown.trim_start_matches("Error: "));
        }
        Ok(answer["result"]["value"].take())
    }

    fn command(&mut self, method: &str, params: Value) -> Result<Value> {
        self.last_id += 1;
        let mut request = json!({"id": self.last_id, "method": method, "params": params});
        if let Some(tab) = &self.tab {
            request["sessionId"] = json!(tab);
        }
        // A browser that is gone shows in the answer.
        let _ = self.input.write_all(format!("{request}\0").as_bytes());
        let deadline = Instant::now() + PATIENCE;
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            let mut message = match self.messages.recv_timeout(left) {
                Ok(message) => message,
                Err(RecvTimeoutError::Timeout) => return Err(self.failure("does not answer")),
                Err(RecvTimeoutError::Disconnected) => return Err(self.failure("has ended")),
            };
            if message["method"] == "Inspector.targetCrashed" {
                return Err(self.failure("lost its tab"));
            }
            if message["id"] == self.last_id {
                if let Some(error) = message.get("error") {
                    bail!("Chromium refused {method}: {}", error["message"]);
                }
                return Ok(message["result"].take());
            }
        }
    }

    fn failure(&self, what: &str) -> anyhow::Error {
        let log = fs::read(&self.log).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines = Vec::from_iter(log.lines());
        let last = lines[lines.len().saturating_sub(LOG_LINES)..].join("\n");
        anyhow!("Chromium {what}. Its last messages were:\n{last}")
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        // The pipe closes with its last process, after which its files can be removed.
        while self.messages.recv_timeout(Duration::from_secs(5)).is_ok() {}
    }
}

fn flag(name: &str, path: &Path) -> OsString {
    OsString::from_iter([name.as_ref(), path.as_os_str()])
}
