// SPDX-License-Identifier: GPL-2.0-only

use std::fs;
use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Value, json};

use super::*;
use crate::page::Dependency;
use crate::page::tests::load;

/// A response of 1,000 bytes that takes 50 ms: 30 to wait and 20 to receive. `changes` replaces
/// fields, at any depth.
fn entry(url: &str, start_ms: u64, changes: Value) -> Value {
    fn merge(value: &mut Value, changes: Value) {
        match changes {
            Value::Object(fields) => {
                (fields.into_iter()).for_each(|(k, v)| merge(&mut value[k], v))
            }
            other => *value = other,
        }
    }
    let mut entry = json!({
        "startedDateTime": format!("2024-05-01T12:00:{:06.3}Z", start_ms as f64 / 1e3),
        "time": 50,
        "request": {"url": url, "headersSize": 300, "bodySize": 0},
        "response": {"status": 200, "httpVersion": "HTTP/1.1", "headersSize": 200, "bodySize": 800},
        "timings": {"connect": -1, "wait": 30, "receive": 20},
    });
    merge(&mut entry, changes);
    entry
}

fn plain(url: &str, start_ms: u64) -> Value {
    entry(url, start_ms, json!({}))
}

fn har(entries: &[Value]) -> String {
    json!({"log": {"pages": null, "entries": entries}}).to_string()
}

fn read_text(content: impl AsRef<[u8]>, page: Option<&str>) -> Result<Page, String> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("site.har");
    fs::write(&path, content).unwrap();
    read(&path, page).map_err(|error| format!("{error:#}"))
}

fn page(entries: &[Value]) -> Page {
    read_text(har(entries), None).unwrap()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn sizes_are_those_on_the_wire() {
    let cached = json!({"time": 0, "timings": null, "response": {"headersSize": 0}});
    let unknown = json!({"bodySize": -1, "content": {"size": 900, "compression": 400}});
    for (changes, bytes) in [
        (json!({}), Some(1000)),
        (json!({"response": {"_transferSize": 640}}), Some(640)),
        (json!({"response": {"_transferSize": -1}}), Some(1000)),
        (json!({"_bytesIn": "720"}), Some(720)),
        (json!({"response": {"status": 304}}), Some(200)),
        (json!({"response": {"headersSize": -1}}), Some(800)),
        (json!({"response": unknown}), Some(700)),
        (json!({"response": {"_transferSize": 0}}), None),
        (json!({"_fromCache": "disk"}), None),
        (json!({"response": {"status": 0, "bodySize": 0}}), None),
        (json!({"response": {"status": 0, "bodySize": -1}}), None),
        (
            json!({"response": {"status": 0, "bodySize": 2900}}),
            Some(2900),
        ),
        (json!({"response": null}), None),
        (json!({"request": {"url": "data:,http://a.test"}}), None),
        (cached, None),
    ] {
        let second = entry("http://a.test/x", 100, changes.clone());
        let page = page(&[plain("http://a.test/", 0), second]);
        let found = page.requests.get(1).map(|request| request.response_bytes);
        assert_eq!(found, bytes, "{changes}");
    }
}

#[test]
fn firefox_counts_headers_in_the_body() {
    let sized = |body| {
        let changes = json!({"connection": "80", "response": {"bodySize": body}});
        entry("http://a.test/", 0, changes)
    };
    assert_eq!(page(&[sized(800), sized(200)]).bytes(), 1000);
    assert_eq!(page(&[sized(800), sized(200), sized(50)]).bytes(), 1650);
}

#[test]
fn connections_follow_ids_only_where_they_are_ids() {
    let h2 = json!({"httpVersion": "h2"});
    // Eight requests at once to one host and a later one to another, all with these fields.
    for (scheme, changes, connections) in [
        ("https", json!({}), 7),
        ("https", json!({"connection": "0"}), 7),
        ("https", json!({"connection": "443"}), 7),
        ("http", json!({"connection": 8080}), 7),
        ("https", json!({"response": h2}), 2),
    ] {
        let mut entries = vec![entry(&format!("{scheme}://a.test/"), 0, changes.clone()); 8];
        entries.push(entry(&format!("{scheme}://b.test/"), 99, changes.clone()));
        assert_eq!(page(&entries).connections.len(), connections, "{changes}");
    }

    let page = page(&[
        entry("http://a.test/", 0, json!({"connection": "7"})),
        entry("http://a.test/", 100, json!({"connection": "8"})),
        entry("http://a.test/", 200, json!({"connection": "7"})),
        entry("http://b.test/", 300, json!({"connection": "7"})),
        entry(
            "https://c.test/",
            400,
            json!({"connection": "9", "response": h2}),
        ),
        entry(
            "https://d.test/",
            500,
            json!({"connection": "9", "response": h2}),
        ),
        entry("https://e.test/", 600, json!({"_socket": 3})),
        entry("https://e.test/", 601, json!({"_socket": 3})),
        entry(
            "https://f.test/",
            700,
            json!({"connection": "443", "_connectionId": "4"}),
        ),
        entry(
            "https://f.test/",
            800,
            json!({"connection": "443", "_connectionId": "5"}),
        ),
    ]);
    let used: Vec<usize> = page.requests.iter().map(|r| r.connection).collect();
    assert_eq!(used, [0, 1, 0, 2, 3, 3, 4, 4, 5, 6]);
    let multiplexed: Vec<bool> = page.connections.iter().map(|c| c.multiplexed).collect();
    assert_eq!(multiplexed, [false, false, false, true, true, false, false]);
}

#[test]
fn requests_wait_for_their_initiator_or_the_last_arrival() {
    let script = json!({"type": "script", "stack": {"callFrames": [{"url": "http://a.test/s"}]}});
    let page = page(&[
        plain("http://a.test/", 0),
        plain("http://a.test/s", 40),
        entry(
            "http://a.test/r",
            100,
            json!({"response": {"redirectURL": "http://a.test/t"}}),
        ),
        entry(
            "http://a.test/1",
            160,
            json!({"_initiator": "http://a.test/#top"}),
        ),
        entry("http://a.test/2", 170, json!({"_initiator": script})),
        plain("http://a.test/t", 300),
        entry(
            "http://a.test/3",
            400,
            json!({"_initiator": {"url": "http://gone.test/"}}),
        ),
    ]);
    let after = |request, bytes| Some(Dependency { request, bytes });
    let waits: Vec<_> = (page.requests.iter().map(|r| (r.after, r.think_us / 1000))).collect();
    let expected = [
        (None, 0),
        (after(0, 500), 0),
        (after(1, 1000), 10),
        (after(0, 1000), 110),
        (after(1, 1000), 80),
        (after(2, 1000), 150),
        (after(5, 1000), 50),
    ];
    assert_eq!(waits, expected);
    assert!(load(&page, 1).time > load(&page, 100).time);
}

#[test]
fn server_time_leaves_out_the_recorded_round_trip() {
    let opening = json!({"time": 80, "timings": {"connect": 30, "ssl": 18}});
    let page = page(&[entry("https://a.test/", 0, opening)]);
    assert_eq!(page.requests[0].server_us, 18_000);
}

#[test]
fn a_page_is_the_same_however_it_was_saved() {
    let entries = [plain("http://a.test/", 0), plain("http://b.test/", 100)];
    let (expected, text) = (page(&entries), har(&entries));
    let utf16 = ("\u{feff}".encode_utf16().chain(text.encode_utf16())).flat_map(u16::to_be_bytes);
    let latin1 = text.replace("b.test/", "b.test/~").into_bytes().into_iter();
    for content in [
        format!("\u{feff}{text}\r\n").into_bytes(),
        utf16.collect(),
        latin1
            .map(|byte| if byte == b'~' { 0xe9 } else { byte })
            .collect(),
        gzip(text.as_bytes()),
        har(&[entries[1].clone(), entries[0].clone()]).into_bytes(),
        (text.replace("12:00:00.100Z", "17:30:00.100000000000+05:30")).into_bytes(),
        text.replace("0Z", "0").into_bytes(),
        text.replace("b.test/", "B.TEST:80/\\ud83d").into_bytes(),
    ] {
        assert_eq!(read_text(content, None).as_ref(), Ok(&expected));
    }
}

#[test]
fn a_long_string_is_cut_wherever_its_escapes_and_characters_fall() {
    let text = har(&[plain("http://a.test/", 0), plain("data:,", 100)]);
    let expected = read_text(&text, None).unwrap();
    for shift in 0..13 {
        let url = format!(
            "data:{}{}",
            "x".repeat(shift),
            r#"\"é\u00e9\\u"#.repeat(6000)
        );
        let text = text.replace("data:,", &url);
        assert_eq!(read_text(&text, None).as_ref(), Ok(&expected));

        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, format!("\"{url}\"")).unwrap();
        let kept: String = serde_json::from_reader(input::json(file.path(), 1).unwrap()).unwrap();
        let whole: String = serde_json::from_str(&format!("\"{url}\"")).unwrap();
        assert!(whole.starts_with(&kept) && (1000..whole.len()).contains(&kept.len()));
    }
}

#[test]
fn pages_are_picked_by_id_or_number() {
    let entries = [
        entry("http://b.test/", 0, json!({"pageref": "two"})),
        entry("http://a.test/", 0, json!({"pageref": "one"})),
        plain("http://stray.test/", 0),
    ];
    let pages = json!([{"id": "blank"}, {"id": "one"}, {"id": "two"}]);
    let text = json!({"log": {"entries": entries, "pages": pages}}).to_string();
    for (wanted, host) in [
        (None, "a.test"),
        (Some("two"), "b.test"),
        (Some("2"), "b.test"),
    ] {
        let page = read_text(&text, wanted).unwrap();
        let hosts: Vec<&str> = page.connections.iter().map(|c| c.host.as_str()).collect();
        assert_eq!(hosts, [host]);
    }
    assert!(
        read_text(&text, Some("3"))
            .unwrap_err()
            .contains("from 1 to 2")
    );
}

#[test]
fn no_secret_reaches_a_page_or_an_error() {
    let secrets = json!({
        "pageref": "SECRET",
        "serverIPAddress": "SECRET",
        "connection": "SECRET",
        "request": {"cookies": [{"value": "SECRET"}], "postData": {"text": "SECRET"}},
    });
    let page = page(&[
        entry("https://me:SECRET@a.test/SECRET?SECRET", 0, secrets.clone()),
        entry("https://a.test?SECRET@SECRET", 0, secrets.clone()),
        entry("https://a.test;SECRET/", 0, secrets),
    ]);
    assert!(!format!("{page:?}").to_uppercase().contains("SECRET"));
    let error = read_text(r#"{"log": {"entries": ["SECRET"]}}"#, None).unwrap_err();
    assert!(error.contains("wrong type") && !error.contains("SECRET"));
}

#[test]
fn errors_name_the_file_and_the_cause() {
    let with = |changes| har(&[entry("http://a.test/", 0, changes)]).into_bytes();
    let whole = with(json!({}));
    let many = format!(r#"{{"log":{{"entries":[{}"#, "{},".repeat(MAX_ENTRIES + 1));
    for (content, cause) in [
        (vec![], "the file is empty"),
        (b"<html>".to_vec(), "not JSON"),
        (b"PK\x03\x04".to_vec(), "zip archive"),
        (
            b"{\"traceEvents\": []}".to_vec(),
            "not a HAR: missing field `log`",
        ),
        (har(&[]).into_bytes(), "no requests"),
        (gzip(&whole)[..60].to_vec(), "cut short"),
        (with(json!({"_fromCache": "disk"})), "cache disabled"),
        (
            with(json!({"startedDateTime": "noon"})),
            "entry 1: startedDateTime",
        ),
        (
            with(json!({"request": {"url": null}})),
            "entry 1: no request.url",
        ),
        (with(json!({"_bytesIn": 1e30})), "limit of 4 GiB"),
        (many.into_bytes(), "limit of 100000 requests"),
        (
            [b"{\"a\":", &vec![b'['; 5 << 20][..]].concat(),
            "limit of 4 MiB",
        ),
    ] {
        let error = read_text(content, None).unwrap_err();
        assert!(
            error.contains("site.har: ") && error.contains(cause),
            "{error}"
        );
    }
    for length in 1..whole.len() {
        let error = read_text(&whole[..length], None).unwrap_err();
        assert!(error.contains("cut short"), "{error}");
    }
}

#[test]
fn the_size_limit_holds_for_plain_and_packed_files() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len((MAX_FILE_MIB << 20) + 1).unwrap();
    let error = format!("{:#}", read(file.path(), None).unwrap_err());
    assert!(error.contains("limit of 1024 MiB"), "{error}");

    fs::write(file.path(), gzip(&[b' '; (1 << 20) + 1])).unwrap();
    let mut text = input::open(file.path(), 1).unwrap();
    let error = std::io::copy(&mut text, &mut std::io::sink()).unwrap_err();
    assert!(error.to_string().contains("limit of 1 MiB"));
}
