// SPDX-License-Identifier: GPL-2.0-only
//! From a file's lists to its cases, and from many cases to a few.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use toml::{Table, Value};

use super::{Inputs, Scenario, Setup, plain, units};
use crate::results::Case;

const MAX_CASES: usize = 100_000;
/// Traffic of which there may be several, written `[call]` or `[[call]]`.
const REPEATABLE: [&str; 7] = [
    "activity", "call", "download", "bulk", "sparse", "video", "poser",
];

pub fn cases(scenario: &Scenario, inputs: &Inputs) -> Result<Vec<(Case, Setup)>> {
    let mut cases = Vec::new();
    if scenario.variants.is_empty() {
        multiply(scenario, Table::new(), Case::default(), inputs, &mut cases)?;
    }
    for variant in &scenario.variants {
        let mut variant = variant.clone();
        let name = plain(&variant.remove("name").context("a [[case]] needs a name")?);
        ensure!(
            !cases
                .iter()
                .any(|(case, _)| case.get("case") == Some(&name)),
            "two cases are named {name}"
        );
        let labels = Case::default().with("case", &name);
        multiply(scenario, variant, labels, inputs, &mut cases)
            .with_context(|| format!("case {name}"))?;
    }
    Ok(cases)
}

fn multiply(
    scenario: &Scenario,
    variant: Table,
    labels: Case,
    inputs: &Inputs,
    cases: &mut Vec<(Case, Setup)>,
) -> Result<()> {
    let mut table = scenario.common.clone();
    overlay(&mut table, variant);
    for (key, values) in &scenario.overrides {
        assign(&mut table, key, values);
    }
    for key in REPEATABLE {
        if let Some(one @ Value::Table(_)) = table.get_mut(key) {
            *one = Value::Array(vec![one.clone()]);
        }
    }
    // A page with no name is the user's own, if there are any.
    if let Some(Value::Table(page)) = table.get_mut("page")
        && inputs.has_own_pages
    {
        page.entry("name").or_insert("all".into());
    }
    // The user's own capture is the first call, unless the scenario says where captures go.
    if inputs.has_own_captures
        && !names_a_capture(scenario)
        && let Some(call) = sections(&mut table, "call").next()
    {
        call.retain(|key, _| ["host", "count", "lead", "wireguard"].contains(&key));
        call.insert("capture".into(), "all".into());
    }
    let captures = inputs.captures.iter().map(|capture| capture.name.as_str());
    name_all(&mut table, "call", "capture", captures.collect());
    let pages = inputs.pages.iter().map(|page| page.name.as_str());
    name_all(&mut table, "page", "name", pages.collect());
    let traces = inputs.traces.iter().map(|trace| trace.name.as_str());
    name_all(&mut table, "link", "trace", traces.collect());
    let links = inputs.links.iter().map(String::as_str);
    name_all(&mut table, "link", "provider", links.collect());

    let mut axes: Vec<(String, Vec<Value>)> = Vec::new();
    visit_lists(&mut table, "", &mut |mut label, list| {
        while axes.iter().any(|(known, _)| *known == label) {
            label.push('\'');
        }
        axes.push((label, list.as_array().cloned().unwrap_or_default()));
    });
    let mut count = 1_usize;
    for (label, values) in &axes {
        ensure!(!values.is_empty(), "the list for {label} is empty");
        count = count.saturating_mul(values.len());
    }
    if count > MAX_CASES - cases.len() {
        bail!("the lists multiply to more than {MAX_CASES} cases");
    }

    for number in 0..count {
        let (mut table, mut labels) = (table.clone(), labels.clone());
        let (mut axes, mut stride) = (axes.iter(), count);
        visit_lists(&mut table, "", &mut |_, list| {
            if let Some((label, values)) = axes.next() {
                stride /= values.len();
                *list = values[number / stride % values.len()].clone();
                let text = match label.as_str() {
                    "page" | "trace" | "capture" | "provider" => plain(list),
                    _ => units::label(&plain(list)),
                };
                labels.0.insert(label.clone(), text);
            }
        });
        let setup: Setup = table.try_into()?;
        setup.validate()?;
        cases.push((labels, setup));
    }
    Ok(())
}

fn overlay(base: &mut Table, top: Table) {
    for (key, value) in top {
        match (base.get_mut(&key), value) {
            (Some(Value::Table(base)), Value::Table(top)) => overlay(base, top),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}

fn assign(table: &mut Table, key: &str, values: &Value) {
    let Some((section, key)) = key.split_once('.') else {
        table.insert(key.into(), values.clone());
        return;
    };
    table.entry(section).or_insert(Table::new().into());
    for section in sections(table, section) {
        assign(section, key, values);
    }
}

/// The table of that name, or each of several.
fn sections<'a>(table: &'a mut Table, name: &str) -> impl Iterator<Item = &'a mut Table> + use<'a> {
    let values = match table.get_mut(name) {
        Some(Value::Array(several)) => several.as_mut_slice(),
        Some(one) => std::slice::from_mut(one),
        None => &mut [],
    };
    values.iter_mut().filter_map(Value::as_table_mut)
}

fn names_a_capture(scenario: &Scenario) -> bool {
    let mut tables = scenario.variants.iter().chain([&scenario.common]).cloned();
    tables.any(|mut table| sections(&mut table, "call").any(|call| call.contains_key("capture")))
        || scenario
            .overrides
            .iter()
            .any(|(key, _)| key == "call.capture")
}

/// Replaces `all` by the list of names.
fn name_all(table: &mut Table, section: &str, key: &str, names: Vec<&str>) {
    for value in sections(table, section).filter_map(|section| section.get_mut(key)) {
        if *value == "all".into() || *value == vec!["all"].into() {
            *value = names.clone().into();
        }
    }
}

/// Visits each list of values with its label, always in the same order.
fn visit_lists(table: &mut Table, section: &str, visit: &mut impl FnMut(String, &mut Value)) {
    for (key, value) in table.iter_mut() {
        match value {
            Value::Table(inner) => visit_lists(inner, key, visit),
            Value::Array(several) if REPEATABLE.contains(&key.as_str()) => {
                for inner in several.iter_mut().filter_map(Value::as_table_mut) {
                    visit_lists(inner, key, visit);
                }
            }
            Value::Array(_) => match (section, key.as_str()) {
                ("page", "name") => visit("page".into(), value),
                ("video", "rate") | ("bulk", "rate" | "flows" | "lead") | (_, "host") => {
                    visit(format!("{section} {key}"), value)
                }
                _ => visit(key.clone(), value),
            },
            _ => {}
        }
    }
}

/// Picks `count` cases, always the same, with each label's values and their pairs evenly used.
pub fn sample<T>(cases: Vec<(Case, T)>, count: usize) -> Vec<(Case, T)> {
    if count >= cases.len() {
        return cases;
    }
    // A case's traits are its values and each pair of them. An uneven value weighs far more.
    let mut numbers = HashMap::new();
    let mut traits: Vec<Vec<(usize, u64)>> = Vec::new();
    for (case, _) in &cases {
        let mut own = Vec::new();
        for (index, first) in case.0.iter().enumerate() {
            for second in case.0.iter().skip(index) {
                let next = numbers.len();
                let number = *numbers.entry((first, second)).or_insert(next);
                own.push((number, if first == second { 1000 } else { 1 }));
            }
        }
        traits.push(own);
    }
    let mut uses = vec![0_u64; numbers.len()];
    let mut left: Vec<usize> = (0..cases.len()).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut left);
    let mut chosen = vec![false; cases.len()];
    for _ in 0..count {
        let cost = |&at: &usize| -> u64 {
            let traits = &traits[left[at]];
            traits.iter().map(|&(t, weight)| uses[t] * weight).sum()
        };
        let best = (0..left.len()).min_by_key(cost).unwrap_or(0);
        let case = left.swap_remove(best);
        chosen[case] = true;
        traits[case].iter().for_each(|&(t, _)| uses[t] += 1);
    }
    let kept = cases.into_iter().zip(chosen).filter(|(_, chosen)| *chosen);
    kept.map(|(case, _)| case).collect()
}
