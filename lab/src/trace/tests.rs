// SPDX-License-Identifier: GPL-2.0-only

use std::fs;
use std::time::Duration;

use super::*;

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn read(content: impl AsRef<[u8]>) -> Result<Trace, String> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("link.log");
    fs::write(&path, content).unwrap();
    Trace::read(&path).map_err(|error| format!("{error:#}"))
}

#[test]
fn a_trace_is_the_same_however_it_was_saved() {
    let expected = Trace::from_rates("link", ms(200), [10_500_000, 0, 30_000_000]);
    for text in [
        "0 10.5\n0.2 0\n0.4 30\n",
        "1640952795.24 10.5\n1640952795.44 0\n1640952795.64 3e1",
        "\u{feff}0\t10.5\r\n\r\n0.2\t0\r\n0.4\t30\r\n\u{1a}",
        "0 10.5\r0.2 0\r0.4 30\r",
        "4G by train\nseconds,Mbit/s\n0,10.5\n0.2, 0 # a tunnel\n0.4,30,\n,\n",
        "\"0\";\"10,5\"\n\"0,2\";\"0\"\n\"0,4\";\"30\"\n",
        "note,rate (Mbit/s),time (s)\nin town,10.5,0\n,0,0.2\nhome,30,0.4\n",
        "0 99\n0 10.5\n0.2 0\n0.4 30\n",
    ] {
        assert_eq!(read(text).as_ref(), Ok(&expected), "{text:?}");
    }
    let text = "\u{feff}0 10.5\n0.2 0\n0.4 30\n".encode_utf16();
    let utf16: Vec<u8> = text.flat_map(u16::to_le_bytes).collect();
    assert_eq!(read(utf16), Ok(expected));
}

/// Each direction's rates in Mbit/s, with its delays.
fn both_ways(text: &str) -> [Vec<(u64, Option<u32>)>; 2] {
    let trace = read(text).unwrap();
    let figures = |step: &Step| (step.bits_per_second / 1_000_000, step.delay_us);
    [Direction::Download, Direction::Upload]
        .map(|way| trace.towards(way).steps.iter().map(figures).collect())
}

#[test]
fn a_link_has_a_rate_and_a_delay_each_way_and_gaps_keep_the_last() {
    let down = vec![(30, Some(12_500)), (30, Some(12_500)), (0, Some(9000))];
    let up = vec![(5, Some(20_000)), (4, Some(21_000)), (4, Some(21_000))];
    for text in [
        "seconds\tdown_mbit\tup_mbit\tdown_ms\tup_ms\n0\t30\t5\t-\t20\n0.1\t-\t4\t12.5\t21\n0.2\t0\t-\t9\t-\n",
        "seconds  down_mbit up_mbit down_ms up_ms\n0    30 5 - 20\n0.1 - 4 12.5 21 # rain\n0.2 0 - 9 -",
        "Up (ms);Up (Mbit/s);Seconds;down_ms;down_mbit\r\n20;5;0;;30\r\n21;4;0,1;12,5;\r\n;;0,2;9;0\r\n",
    ] {
        assert_eq!(both_ways(text), [down.clone(), up.clone()], "{text:?}");
        assert_eq!(read(text).unwrap().duration(), ms(300));
    }
}

#[test]
fn a_direction_without_rates_takes_the_others_and_keeps_its_delays() {
    let [down, up] = both_ways("seconds down_mbit up_mbit down_ms up_ms\n0 - 5 7 -\n1 - 4 8 -\n");
    assert_eq!(down, [(5, Some(7000)), (4, Some(8000))]);
    assert_eq!(up, [(5, None), (4, None)]);
}

#[test]
fn a_rate_holds_through_a_gap() {
    let trace = read("0 8\n0.2 2\n0.4 4\n5 6\n").unwrap();
    assert_eq!(trace.rate_at(ms(4999)), 4_000_000);
    assert_eq!(trace.duration(), ms(5200));
}

#[test]
fn mahimahi_gives_1500_bytes_a_line() {
    assert_eq!(read("1\n").unwrap().rate_at(ms(777)), 12_000_000);
    assert_eq!(read("1\n1\n4\n").unwrap().rate_at(ms(0)), 9_000_000);
    let trace = read("0\n100\n250\n350\n350\n").unwrap();
    let rates: Vec<u64> = trace.steps.iter().map(|s| s.bits_per_second).collect();
    assert_eq!(rates, [240_000, 0, 240_000]);
    assert_eq!(trace.duration(), ms(350));
}

#[test]
fn errors_name_the_file_the_line_and_the_cause() {
    for (text, cause) in [
        ("", "empty"),
        ("hello\n", "not a trace"),
        ("\0\0\0", "not text"),
        ("0 1\n", "at least two"),
        ("0 0\n1 0\n", "zero throughout"),
        ("0 1\n2 1\n1 1\n", "line 3: time goes back"),
        ("0 1\n1 -4\n", "line 2: \"-4\" is not a number"),
        ("0 1\n1 NaN\n", "line 2: \"NaN\" is not a number"),
        ("n/a 5\n0 1\n1 1\n", "line 1: \"n/a\" is not a number"),
        ("time,rate\nabout 0,5\n1,1\n2,1\n", "line 2"),
        ("0,1\n#REF!,2\n2,1\n", "line 2: #REF! is not a number"),
        ("0 1\n1\n", "line 2: expected two numbers"),
        ("0 1 2\n", "line 1: expected two numbers"),
        ("1\n2 5\n", "line 2: expected one number"),
        ("12.5\n13.5\n", "whole milliseconds"),
        ("0\n", "at least 1 ms"),
        ("time_ms,kbps\n0,900\n200,800\n", "the heading says ms"),
        ("0 20000000\n1 1\n", "another unit"),
        ("0 1\n90000 1\n", "limit of a day"),
        ("1640952795240\n", "limit of a day"),
        (
            &"0 ".repeat(40_000),
            "line 1 is longer than the limit of 64 KiB",
        ),
        ("time down_mbit up_mbit\n0 - -\n1 - -\n", "no rate"),
        ("time down_mbit up_mbit\n0 1 0\n1 1 0\n", "upwards is zero"),
        ("time down_mbit up_mbit\n0 1 1\n1 1\n", "line 3: 2 cells"),
        ("time,down_mbit,up_mbit\n0,1,#N/A\n", "\"#N/A\" is not"),
        ("time_ms down_mbit up_mbit\n0 1 1\n", "the heading says ms"),
        ("time down_mbit up_mbit up_ms\n0 1 1 1e9", "ms is above"),
    ] {
        let error = read(text).unwrap_err();
        assert!(
            error.contains("link.log: ") && error.contains(cause),
            "{error}"
        );
    }
}

#[test]
fn a_trace_repeats_from_any_offset() {
    let trace = Trace::from_rates("t", ms(100), [10, 20, 60]);
    let changes: Vec<_> = trace.changes(ms(450)).take(3).collect();
    assert_eq!(changes, [(ms(0), 20), (ms(50), 60), (ms(150), 10)]);
    assert!((trace.mean_rate(ms(250), ms(100)) - 35.0).abs() < 1e-9);
}

#[test]
fn a_generated_trace_varies_around_its_mean() {
    let trace = Trace::generated(3, 20_000_000);
    assert!((trace.mean_rate(ms(0), trace.duration()) - 20e6).abs() < 10.0);
    assert!(trace.steps.iter().any(|s| s.bits_per_second < 10_000_000));
    assert_eq!(trace, Trace::generated(3, 20_000_000));
}
