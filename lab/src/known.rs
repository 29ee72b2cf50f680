// SPDX-License-Identifier: GPL-2.0-only
//! The checks that are known to be missed, which count as skipped until they are mended.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::input;
use crate::scenario::Verdict;

const MAX_FILE_MIB: u64 = 4;

/// Each entry has an experiment's name, a colon, and the words with which a verdict begins.
#[derive(Default)]
pub struct Known(Vec<String>);

/// With single spaces, and one at the end, so that only whole words match.
fn words(text: &str) -> String {
    text.split_whitespace()
        .map(|word| format!("{word} "))
        .collect()
}

fn covers(entry: &str, experiment: &str, verdict: &Verdict) -> bool {
    verdict.met == Some(false)
        && words(&format!("{experiment}: {}", verdict.text)).starts_with(entry)
}

impl Known {
    /// Without a file, or with an empty one, none is known.
    pub fn read(path: Option<&Path>) -> Result<Self> {
        let is_empty = |path: &Path| {
            path.metadata()
                .is_ok_and(|it| it.is_file() && it.len() == 0)
        };
        let Some(path) = path.filter(|path| !is_empty(path)) else {
            return Ok(Self::default());
        };
        let read = || Self::parse(&std::io::read_to_string(input::open(path, MAX_FILE_MIB)?)?);
        read().with_context(|| path.display().to_string())
    }

    pub fn parse(text: &str) -> Result<Self> {
        let mut entries = Vec::new();
        for (number, line) in (1..).zip(text.replace("\r\n", "\n").split(['\n', '\r'])) {
            let entry = words(line.split('#').next().unwrap_or_default());
            let is_whole = entry
                .split_once(": ")
                .is_some_and(|(_, rest)| !rest.is_empty());
            ensure!(
                entry.is_empty() || is_whole,
                "line {number} must be `EXPERIMENT: CHECK`"
            );
            entries.extend(is_whole.then_some(entry));
        }
        Ok(Self(entries))
    }

    /// The entries that begin with `start`, and that none of an experiment's `verdicts` needs.
    pub fn needless(&self, experiment: &str, start: &str, verdicts: &[Verdict]) -> Vec<&str> {
        let start = format!("{experiment}: {start}");
        let is_needed = |entry| verdicts.iter().any(|it| covers(entry, experiment, it));
        let entries = self.0.iter().map(String::as_str);
        Vec::from_iter(entries.filter(|entry| entry.starts_with(&start) && !is_needed(entry)))
    }

    pub fn excuse(&self, experiment: &str, verdict: &mut Verdict) {
        if self
            .0
            .iter()
            .any(|entry| covers(entry, experiment, verdict))
        {
            (verdict.met, verdict.text) = (None, format!("as a known loss: {}", verdict.text));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_listed_miss_is_excused() {
        let known = Known::parse("# why\r\n\r\n pings:  home 1.2  # a note\r\n").unwrap();
        for (experiment, text, met, after) in [
            ("pings", "home 1.2 is late", Some(false), None),
            ("pings", "home 1.2 is late", Some(true), Some(true)),
            ("pings", "home 1.23 is late", Some(false), Some(false)),
            ("pages", "home 1.2 is late", Some(false), Some(false)),
        ] {
            let text = text.into();
            let mut verdict = Verdict { met, text };
            known.excuse(experiment, &mut verdict);
            assert_eq!(verdict.met, after, "{verdict}");
        }
        let error = Known::parse("\npings:").err().unwrap();
        assert!(error.to_string().starts_with("line 2 "), "{error}");
    }
}
