//! The layout that `docs/architecture.md` describes, checked against the source.

mod circles;
mod imports;

use std::{collections::BTreeSet, fs, path::Path, process::Command};

use circles::find_circle;
use imports::{Imports, read_imports};

fn manifest(folder: &str) -> toml::Table {
    fs::read_to_string(Path::new(folder).join("Cargo.toml")).unwrap().parse().unwrap()
}

/// The folders of the project's crates that the one in `folder` is built on, directly or not.
fn crates_under(folder: &str) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    let root = manifest(".");
    for name in manifest(folder)["dependencies"].as_table().unwrap().keys() {
        if name.starts_with("suprabft-") {
            let dependency = root["workspace"]["dependencies"][name]["path"].as_str().unwrap();
            found.insert(dependency.to_owned());
            found.extend(crates_under(dependency));
        }
    }
    found
}

/// The modules at the top of a crate that import something from the one called `name`.
fn importers_of(name: &str, imports: &Imports) -> Vec<String> {
    let mut importers = BTreeSet::new();
    for (from, to) in imports {
        if let ([importer, ..], [imported, ..]) = (&from[..], &to[..])
            && imported == name
            && importer != name
        {
            importers.insert(importer.clone());
        }
    }
    Vec::from_iter(importers)
}

#[test]
fn no_crate_has_modules_that_import_each_other_in_a_circle() {
    let mut roots = vec!["src/main.rs".to_owned()];
    for member in manifest(".")["workspace"]["members"].as_array().unwrap() {
        roots.push(format!("{}/src/lib.rs", member.as_str().unwrap()));
    }
    let mut circles = Vec::new();
    for root in roots {
        if let Some(circle) = find_circle(&read_imports(Path::new(&root))) {
            circles.push(format!("{root}: {circle}"));
        }
    }
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn the_client_the_files_and_the_storage_depend_on_the_chain_and_on_no_engine() {
    for folder in ["client", "files", "storage"] {
        let under = crates_under(folder);
        assert!(under.contains("chain") && !under.contains("consensus"), "{folder}: {under:?}");
    }
}

#[test]
fn the_daemon_does_not_depend_on_the_client_and_no_application_on_either() {
    assert!(!crates_under("node").contains("client"));
    for folder in ["apps/application", "apps/kv", "apps/abci"] {
        let under = crates_under(folder);
        assert!(!under.contains("client") && !under.contains("node"), "{folder}: {under:?}");
    }
}

#[test]
fn the_client_does_not_link_rocksdb() {
    let tree = ["tree", "--offline", "--edges", "normal", "--package", "suprabft-client"];
    let tree = Command::new(env!("CARGO")).args(tree).output().unwrap().stdout;
    let tree = String::from_utf8(tree).unwrap();
    assert!(tree.contains("suprabft-kv") && !tree.contains("rocksdb"), "{tree}");
}

#[test]
fn the_daemon_and_the_other_kinds_of_agreement_know_nothing_of_each_other() {
    for other in ["algorithms/hpaxos", "algorithms/shared-memory"] {
        assert!(!crates_under("node").contains(other));
        assert!(!crates_under(other).contains("consensus"));
    }
}

#[test]
fn only_the_replica_and_its_messages_know_both_the_engine_and_the_mempool() {
    let imports = read_imports(Path::new("consensus/src/lib.rs"));
    assert_eq!(importers_of("mempool", &imports), ["message", "replica"]);
    for engine in ["moonshot", "pactus"] {
        assert_eq!(importers_of(engine, &imports), ["any_engine", "message", "state"]);
    }
}

#[test]
fn no_part_of_the_daemon_imports_its_wiring_and_only_the_api_what_observes_it() {
    let imports = read_imports(Path::new("node/src/lib.rs"));
    assert_eq!(importers_of("daemon", &imports), ["node"]);
    assert_eq!(importers_of("observe", &imports), ["api", "daemon"]);
}

fn circle_in(files: &[(&str, &str)]) -> Option<String> {
    let folder = tempfile::tempdir().unwrap();
    for (name, source) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, source).unwrap();
    }
    find_circle(&read_imports(&folder.path().join("lib.rs")))
}

#[test]
fn the_check_finds_a_circle_however_it_is_closed() {
    let root = ("lib.rs", "mod a; mod b; pub use b::B;");
    let b = ("b.rs", "use crate::a::A; pub struct B; impl A { pub fn extra(&self) {} }");
    assert_eq!(circle_in(&[root, b, ("a.rs", "pub struct A;")]), None);
    for closing in [
        "use super::b::B as Other;",
        "use crate::{B};",
        "fn f() { vec![crate::b::B]; }",
        "fn f(a: A) { a.extra(); }",
    ] {
        let a = format!("pub struct A; {closing}");
        assert_eq!(circle_in(&[root, b, ("a.rs", &a)]).as_deref(), Some("a > b > a"), "{closing}");
    }

    let between_folders = [
        ("lib.rs", "mod a; mod b;"),
        ("a/mod.rs", "pub mod high; pub mod low;"),
        ("a/high.rs", "use crate::b::B;"),
        ("a/low.rs", "pub struct A;"),
        ("b.rs", "pub struct B(crate::a::low::A);"),
    ];
    assert_eq!(circle_in(&between_folders).as_deref(), Some("a > b > a"));
    let with_parent = [("lib.rs", "mod a; struct Whole(a::A);"), ("a.rs", "use super::Whole;")];
    assert_eq!(circle_in(&with_parent).as_deref(), Some("crate > a > crate"));
}
