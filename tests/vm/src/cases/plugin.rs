// SPDX-License-Identifier: GPL-2.0
//! Fuzzing the tc plugins: on the host under ASan and UBSan, and in the guest against the module.

use std::fs;
use std::process::Command;

use fastrand::Rng;
use nix::libc;

use super::random::{Grammar, QDISCS, one_of};
use crate::rig::netlink::{about, attribute, message, options};
use crate::rig::ns::{DEV, Ns, OURS};
use crate::rig::tool::{Tool, output};
use crate::tests;

tests! {
    fuzz_arguments_on_the_host: HOST | QUICK | PLAIN,
    fuzz_dumps_on_the_host: HOST | QUICK | PLAIN,
    statistics_of_another_version_are_read: HOST | QUICK | PLAIN,
    fuzz_arguments_against_the_module: EVERYWHERE,
}

/// tc with the plugin that scripts/test-vm built with sanitizers.
fn sanitized_tc() -> Command {
    let asan = output(Command::new("gcc").arg("-print-file-name=libasan.so"));
    let mut tc = Command::new("tc");
    tc.env("TC_LIB_DIR", "build/tc-sanitized")
        .env("LD_PRELOAD", asan.trim());
    tc.env("ASAN_OPTIONS", "detect_leaks=0");
    tc
}

const NEVER_VALID: &str = "nan -nan inf -inf -65 1e30 1e999 99999999999999999999 18446744073709551617 \
    x 1x 1,5 1.2.3 . - 5e 1%% 5mbitt 10mss １ %s%n";

/// Valid options and then a bad one, and what the complaint must name.
fn bad_line(grammar: &Grammar, rng: &mut Rng) -> (String, String) {
    let (name, _) = grammar.valued(rng);
    let (bad, named) = match rng.u8(..4) {
        0 => (name.to_owned(), name.to_owned()),
        1 => {
            let typo = format!("{}_", grammar.keyword(rng));
            (typo.clone(), typo)
        }
        _ => (
            format!("{name} {}", one_of(rng, NEVER_VALID)),
            name.to_owned(),
        ),
    };
    (
        format!("{} {bad}", grammar.options(rng)),
        // A complaint about a function quotes the point at fault.
        if named == "function" {
            named
        } else {
            format!("\"{named}\"")
        },
    )
}

/// Damages a line, avoiding the characters that tc's batch reader itself treats specially.
fn mangle(rng: &mut Rng, line: String) -> String {
    let mut line: Vec<char> = line.chars().collect();
    for _ in 0..rng.usize(1..4) {
        let (at, other) = (
            rng.usize(..line.len()),
            rng.choice("0123456789.-+eExp %kmgbits/:,é".chars().collect::<Vec<_>>())
                .unwrap(),
        );
        match rng.u8(..3) {
            0 => line[at] = other,
            1 => line.insert(at, other),
            _ => drop(line.splice(at..at, vec![other; rng.usize(..100)])),
        }
    }
    line.into_iter().collect()
}

fn fuzz_arguments_on_the_host() {
    let (mut tc, rng) = (Tool::start(&mut sanitized_tc()), &mut Rng::with_seed(6));
    // tc parses the options first and then misses the device, so nothing on the host can change.
    let mut parse = |kind: &str, line: &str| {
        tc.ask(&format!("qdisc change dev no/device root {kind} {line}"))
            .unwrap_err()
    };
    let accepted = |answer: &str| answer.starts_with("Cannot find device");
    for grammar in QDISCS.repeat(3000) {
        let (kind, complaint) = (grammar.kind, format!("{}: ", grammar.kind));
        let line = grammar.options(rng);
        let answer = parse(kind, &line);
        assert!(accepted(&answer), "{line}: {answer}");

        let line = mangle(rng, line);
        let answer = parse(kind, &line);
        assert!(
            accepted(&answer) || answer.starts_with(&complaint),
            "{line}: {answer}"
        );

        let (line, named) = bad_line(grammar, rng);
        let answer = parse(kind, &line);
        assert!(
            answer.starts_with(&complaint) && answer.contains(&named),
            "{line}: {answer}"
        );
    }
}

/// A message as the kernel would dump it.
fn dump(kind: u16, qdisc: &str, attributes: &[u8], xstats: &[u8]) -> Vec<u8> {
    const TCA_STATS_APP: u16 = 4;
    let stats = attribute(libc::TCA_STATS2, &attribute(TCA_STATS_APP, xstats));
    message(
        kind,
        0,
        &about(qdisc, 0, &[options(attributes), stats].concat()),
    )
}

fn print(dumps: &[u8]) -> String {
    let file = format!("build/tc-sanitized/dumps-{}", std::process::id());
    fs::write(&file, dumps).unwrap();
    let text = output(sanitized_tc().args(["-s", "monitor", "file", &file]));
    fs::remove_file(file).unwrap();
    text
}

fn fuzz_dumps_on_the_host() {
    let (rng, count) = (&mut Rng::with_seed(7), 3000);
    let noise = |rng: &mut Rng, length: usize| -> Vec<u8> {
        (0..length)
            .map(|_| [0, 0, 4, 6, 0x80, 0xff, rng.u8(..)][rng.usize(..7)])
            .collect()
    };
    let mut dumps = Vec::new();
    for grammar in QDISCS.repeat(count) {
        let mut attributes = Vec::new();
        for _ in 0..rng.usize(..30) {
            let length = rng.choice([0, 1, 4, 4, 4, 8, 8, 20, 48, 300]).unwrap();
            attributes.extend(attribute(rng.u16(..70), &noise(rng, length)));
        }
        let length = rng.usize(..300);
        let xstats = [rng.u32(..3).to_ne_bytes().to_vec(), noise(rng, length)].concat();
        let kind = if rng.bool() {
            libc::RTM_NEWQDISC
        } else {
            libc::RTM_NEWTCLASS
        };
        dumps.extend(dump(kind, grammar.kind, &attributes, &xstats[..length]));
    }
    let text = print(&dumps);
    for Grammar { kind, .. } in QDISCS {
        assert_eq!(text.matches(&format!(" {kind} ")).count(), count, "{kind}");
    }
}

fn statistics_of_another_version_are_read() {
    let short = [0, 1234_u32].map(u32::to_ne_bytes).concat();
    let long = [short.clone(), vec![0; 1000], vec![0xff; 100]].concat();
    let [older, newer] =
        [short, long].map(|xstats| print(&dump(libc::RTM_NEWQDISC, "confucius", &[], &xstats)));
    assert!(older.contains("memory_used 1234b collisions 0 "), "{older}");
    assert_eq!(older, newer);
}

fn fuzz_arguments_against_the_module() {
    QDISCS.into_iter().for_each(type_and_read_back);
}

fn type_and_read_back(grammar: &Grammar) {
    let kind = grammar.kind;
    let (ns, rng) = (Ns::with(kind), &mut Rng::with_seed(8));
    let mut plain_tc = ns.within(|| Tool::start(&mut Command::new("tc")));
    ns.ip("link add copy type dummy");
    for _ in 0..60 {
        ns.change_kind(kind, &grammar.options(rng));
        let options = ns.stats().options().clone();

        let (line, _) = bad_line(grammar, rng);
        ns.try_tc(&format!("qdisc change dev {DEV} root {kind} {line}"))
            .unwrap_err();
        assert_eq!(ns.stats().options(), &options, "after {line}");

        // Typed into a qdisc with other settings, what `show` prints must give the same options.
        let shown = plain_tc.run(&format!("qdisc show dev {DEV}"));
        let (_, words) = shown.split_once("refcnt 2 ").unwrap();
        // The line leaves out these while they are the default.
        let unsaid = if kind == "confucius" {
            "besteffort no-ack-filter floor 0 ceiling 0"
        } else {
            ""
        };
        for words in [grammar.options(rng), format!("{unsaid} {}", words.trim())] {
            ns.tc(&format!(
                "qdisc replace dev copy root handle {OURS} {kind} {words}"
            ));
        }
        assert_eq!(ns.stats_on("copy").options(), &options, "from {words}");
    }
}
