// SPDX-License-Identifier: GPL-2.0
//! The YAML netlink spec says what the headers say, and what the modules enforce.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use yaml_rust2::{Yaml, YamlLoader};

use crate::rig::netlink::{Netlink, attribute, options};
use crate::rig::ns::Ns;
use crate::tests;

tests! {
    it_agrees_with_the_headers: QUICK | PLAIN | HOST,
    it_agrees_with_the_policy: EVERYWHERE,
}

const HEADERS: [&str; 2] = ["src/qdisc/uapi.h", "src/qdisc/uapi_csaqm.h"];

fn load() -> Yaml {
    let text = fs::read_to_string("src/qdisc/confucius.yaml").unwrap();
    YamlLoader::load_from_str(&text).unwrap().remove(0)
}

fn each(list: &Yaml) -> impl Iterator<Item = &Yaml> {
    list.as_vec().into_iter().flatten()
}

fn named<'a>(list: &'a Yaml, name: &Yaml) -> &'a Yaml {
    let found = each(list).find(|item| item["name"] == *name);
    found.unwrap_or_else(|| panic!("the spec has no {name:?}"))
}

fn in_c(name: &Yaml) -> String {
    name.as_str().unwrap().replace('-', "_")
}

/// A set's attributes with their numbers, each of which follows the last unless it is given.
fn numbered(set: &Yaml) -> impl Iterator<Item = (i64, &Yaml)> {
    each(&set["attributes"]).scan(0, |number, attribute| {
        *number = attribute["value"].as_i64().unwrap_or(*number + 1);
        Some((*number, attribute))
    })
}

fn bytes_of(member: &Yaml) -> i64 {
    let bits = || {
        member["type"].as_str().unwrap()[1..]
            .parse::<i64>()
            .unwrap()
    };
    member["len"].as_i64().unwrap_or_else(|| bits() / 8)
}

/// What the spec claims, as C expressions and their values.
fn claims(spec: &Yaml) -> Vec<(String, i64)> {
    let mut claims = Vec::new();
    for definition in each(&spec["definitions"]).filter(|each| each["header"].is_badvalue()) {
        let name = in_c(&definition["name"]);
        if let Some(value) = definition["value"].as_i64() {
            claims.push((name.to_uppercase(), value));
        }
        for (value, entry) in (0..).zip(each(&definition["entries"])) {
            claims.push((format!("{name}_{}", in_c(entry)).to_uppercase(), value));
        }
        let mut offset = 0;
        for member in each(&definition["members"]) {
            let field = in_c(&member["name"]);
            claims.push((format!("offsetof(struct {name}, {field})"), offset));
            offset += bytes_of(member);
        }
        if offset > 0 {
            claims.push((format!("sizeof(struct {name})"), offset));
        }
    }
    for set in each(&spec["attribute-sets"]).filter(|set| !set["name-prefix"].is_badvalue()) {
        for (number, attribute) in numbered(set) {
            let prefix = match in_c(&set["name-prefix"]) {
                prefix if prefix == "tca_csaqm_" && number < 32 => "tca_confucius_".into(),
                prefix => prefix,
            };
            claims.push(((prefix + &in_c(&attribute["name"])).to_uppercase(), number));
        }
    }
    claims
}

fn it_agrees_with_the_headers() {
    let claims = claims(&load());
    let mut program = String::from("#include <stddef.h>\n");
    for header in HEADERS {
        program += &format!("#include \"{header}\"\n");
    }
    for (expression, value) in &claims {
        program +=
            &format!("_Static_assert({expression} == {value}, \"the spec says {value}\");\n");
    }
    let mut cc = Command::new("cc");
    cc.args(["-fsyntax-only", "-I.", "-xc", "-"]);
    let mut cc = cc.stdin(Stdio::piped()).spawn().unwrap();
    cc.stdin
        .take()
        .unwrap()
        .write_all(program.as_bytes())
        .unwrap();
    assert!(cc.wait().unwrap().success(), "the headers disagree");

    // Every enumerator has a line to itself, and so has the start of every struct.
    let claimed: BTreeSet<_> = claims.into_iter().map(|claim| claim.0).collect();
    let headers = HEADERS
        .map(|path| fs::read_to_string(path).unwrap())
        .concat();
    let declared = headers
        .lines()
        .filter_map(|line| match line.strip_suffix(" {") {
            Some(name) if name.starts_with("struct ") => Some(format!("sizeof({name})")),
            _ => {
                let name = line.strip_prefix('\t')?.split([',', ' ']).next()?;
                let is_ours = ["TCA_CONFUCIUS_", "TCA_CSAQM_", "CONFUCIUS_", "CSAQM_"]
                    .iter()
                    .any(|prefix| name.starts_with(prefix));
                // The last of an enum, with no comma, is its length.
                (is_ours && line.contains(',') && !name.ends_with("_UNSPEC")).then(|| name.into())
            }
        });
    let missing: Vec<_> = declared.filter(|name| !claimed.contains(name)).collect();
    assert!(missing.is_empty(), "the spec lacks {missing:?}");
}

/// The least and the greatest value of a number, and those of its type.
fn bounds(spec: &Yaml, attribute: &Yaml) -> Option<[[i128; 2]; 2]> {
    let widest = match attribute["type"].as_str()? {
        "u32" => [0, u32::MAX.into()],
        "s32" => [i32::MIN.into(), i32::MAX.into()],
        "u64" => [0, u64::MAX.into()],
        _ => return None,
    };
    let defined = |name| named(&spec["definitions"], name);
    let check = |key: &str| match &attribute["checks"][key] {
        name @ Yaml::String(_) => defined(name)["value"].as_i64().map(i128::from),
        number => number.as_i64().map(i128::from),
    };
    let greatest = match &attribute["enum"] {
        Yaml::BadValue => check("max").unwrap_or(widest[1]),
        name => each(&defined(name)["entries"]).count() as i128 - 1,
    };
    Some([[check("min").unwrap_or(widest[0]), greatest], widest])
}

fn it_agrees_with_the_policy() {
    let spec = load();
    for kind in ["confucius", "csaqm", "csaqm_marker"] {
        let name = Yaml::String(format!("{}-attrs", kind.replace('_', "-")));
        let set = named(&spec["attribute-sets"], &name);
        let ns = Ns::with(kind);
        let netlink = Netlink::new(&ns, kind);
        let change =
            |number, bytes: &[u8]| netlink.change(&options(&attribute(number as u16, bytes)));
        for number in 1..=64 {
            let Some((_, attribute)) = numbered(set).find(|each| each.0 == number) else {
                let refusal = change(number, &[0; 4]).unwrap_err();
                assert!(
                    refusal.message.contains("Unknown"),
                    "the spec of {kind} lacks {number}"
                );
                continue;
            };
            let Some([[least, greatest], widest]) = bounds(&spec, attribute) else {
                continue;
            };
            if kind == "csaqm_marker" {
                // Policy 0 is the operator's own function, so there must be one.
                ns.change_kind(kind, "function 1mbit:1");
            }
            let width = bytes_of(attribute) as usize;
            // The least is last, because some must not be above others.
            for value in [least - 1, greatest + 1, greatest, least] {
                if (widest[0]..=widest[1]).contains(&value) {
                    let result = change(number, &value.to_le_bytes()[..width]);
                    let fits = (least..=greatest).contains(&value);
                    assert_eq!(
                        result.is_ok(),
                        fits,
                        "{kind}: {attribute:?} at {value}: {result:?}"
                    );
                }
            }
            assert!(
                change(number, &[0; 12]).is_err(),
                "{kind}: {attribute:?} may be long"
            );
        }
    }
}
