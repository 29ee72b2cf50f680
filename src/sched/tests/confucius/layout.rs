// SPDX-License-Identifier: GPL-2.0

//! The algorithms' files import one another in no circle, and each type is implemented in one.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// Each module's path, such as `["confucius", "fair"]`, and its text.
type Modules = BTreeMap<Vec<String>, String>;

fn read(directory: &Path, path: &[String], modules: &mut Modules) {
    for entry in directory
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let name = entry.file_stem().unwrap().to_str().unwrap();
        let inner = [path, &[name.to_owned()]].concat();
        if entry.is_dir() && name != "tests" {
            read(&entry, &inner, modules);
        } else if entry.extension().is_some_and(|it| it == "rs") && name != "lib" {
            let path = if name == "mod" { path.to_vec() } else { inner };
            modules.insert(path, std::fs::read_to_string(entry).unwrap());
        }
    }
}

fn modules() -> Modules {
    let mut modules = Modules::new();
    read(Path::new(env!("CARGO_MANIFEST_DIR")), &[], &mut modules);
    assert!(modules.len() > 40);
    modules
}

/// The module that a `use` line of the module at `path` names.
fn imported(modules: &Modules, path: &[String], line: &str) -> Option<Vec<String>> {
    let mut target = path.to_vec();
    for word in line
        .trim()
        .trim_start_matches("pub ")
        .strip_prefix("use ")?
        .split("::")
    {
        match word.trim_end_matches(';') {
            "core" => return None,
            "crate" | "sched" => target.clear(),
            "super" => drop(target.pop()),
            word => target.push(word.to_owned()),
        }
    }
    while !modules.contains_key(&target) {
        target.pop();
    }
    Some(target).filter(|target| target != path)
}

#[test]
fn no_module_imports_itself_by_way_of_others() {
    let modules = modules();
    let imports = |path: &Vec<String>| {
        let lines = modules[path].lines();
        Vec::from_iter(lines.filter_map(|line| imported(&modules, path, line)))
    };
    assert!(imports(&["confucius", "link"].map(String::from).into()).len() > 10);
    for path in modules.keys() {
        let (mut open, mut reached) = (imports(path), BTreeSet::new());
        while let Some(next) = open.pop() {
            assert_ne!(&next, path, "a circle");
            if reached.insert(next.clone()) {
                open.extend(imports(&next));
            }
        }
    }
}

#[test]
fn a_type_is_implemented_where_it_is_defined() {
    for (path, text) in modules() {
        for line in text.lines().filter(|line| line.starts_with("impl")) {
            let after_generics = line.split_once("> ").filter(|_| line.starts_with("impl<"));
            let subject = after_generics.map_or(&line[5..], |(_, rest)| rest);
            let subject = subject.rsplit(" for ").next().unwrap();
            let name = subject.split(['<', ' ']).next().unwrap();
            let is_defined = |kind| text.contains(&format!("{kind} {name}"));
            assert!(
                is_defined("struct") || is_defined("enum"),
                "{path:?}: {line}"
            );
        }
    }
}
