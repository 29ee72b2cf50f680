// SPDX-License-Identifier: GPL-2.0-only
//! Makes a small case of a bad home, and writes it as a scenario file.

use std::path::Path;

use anyhow::Result;
use toml::{Table, Value};

use super::trial::{CAKE, Finding, Home, Trial};
use crate::scenario::activity::Activity;
use crate::scenario::{self, Setup};

/// Removes hosts, and then activities, for as long as `is_worse` still gives a loss for the
/// activity of `loss`. It is told that activity's number in each smaller home.
pub fn shrink(
    mut home: Home,
    mut loss: Finding,
    is_worse: impl Fn(&Home, usize) -> Result<Option<Finding>>,
) -> Result<(Home, Finding)> {
    'smaller: loop {
        let (all, victim) = (&home.setup.activity, loss.activity - 1);
        let others = || (0..all.len()).filter(|&index| index != victim);
        let hosts = indexmap::IndexSet::<u8>::from_iter(all.iter().map(|activity| activity.host));
        let hosts = hosts
            .into_iter()
            .map(|host| Vec::from_iter(others().filter(|&i| all[i].host == host)));
        let groups = hosts.filter(|group| group.len() > 1);
        for gone in Vec::from_iter(groups.chain(others().map(|index| vec![index]))) {
            let mut smaller = home.clone();
            let left = (0..all.len()).filter(|index| !gone.contains(index));
            smaller.setup.activity = left.clone().map(|index| all[index].clone()).collect();
            let number = left.filter(|&index| index <= victim).count();
            if let Some(still) = is_worse(&smaller, number)? {
                (home, loss) = (smaller, still);
                continue 'smaller;
            }
        }
        return Ok((home, loss));
    }
}

/// The keys in which `value` differs from `usual`, in the units that people write.
fn unusual(value: impl serde::Serialize, usual: impl serde::Serialize) -> Result<Table> {
    let (mut table, usual) = (Table::try_from(value)?, Table::try_from(usual)?);
    table.retain(|key, value| usual.get(key) != Some(value));
    for (key, value) in table.iter_mut() {
        for (fine, coarse) in [("000us", "ms"), ("000bit", "kbit")] {
            if let Some(number) = value.as_str().and_then(|text| text.strip_suffix(fine))
                && key != "name"
            {
                *value = format!("{number}{coarse}").into();
            }
        }
    }
    Ok(table)
}

/// A file that makes the very runs by which `trial` judged the home, except those for the limit.
pub fn scenario(
    setup: &Setup,
    description: &str,
    trial: &Trial,
    recordings: Option<&Path>,
) -> Result<String> {
    let mut file = Table::new();
    file.insert("version".into(), scenario::VERSION.into());
    file.insert("description".into(), description.into());
    file.insert("qdiscs".into(), vec![trial.qdisc, CAKE].into());
    file.insert("repeats".into(), trial.repeats.into());
    if let Some(directory) = recordings {
        file.insert(
            "recordings".into(),
            Value::try_from(std::path::absolute(directory)?)?,
        );
    }
    let usual = Setup::default();
    file.extend(unusual(setup, &usual)?);
    file.insert("link".into(), unusual(&setup.link, &usual.link)?.into());
    let activity = |activity: &Activity| {
        let mut table = Table::from_iter([("kind".into(), Value::try_from(activity.kind)?)]);
        table.extend(unusual(activity, Activity::default())?);
        Ok(table)
    };
    let activities: Result<Vec<_>> = setup.activity.iter().map(activity).collect();
    file.insert("activity".into(), activities?.into());
    Ok(file.to_string())
}
