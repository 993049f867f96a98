//! `scripts/prerequisites.sh` on a machine from which each prerequisite is hidden in turn.
//!
//! The machine is a folder of links that stands in for `PATH`. Its `apt-get` and `curl` are
//! scripts that the test writes, so nothing is installed or fetched.

use std::{
    env, fs,
    os::unix::fs::{PermissionsExt, symlink},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use tempfile::TempDir;

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");
const TOOLS: [&str; 19] = [
    "ar", "as", "bash", "c++", "cargo", "cc", "cut", "dirname", "ld", "ln", "make", "mkdir",
    "mktemp", "openssl", "rm", "rustc", "sed", "sh", "sort",
];

struct Machine {
    root: TempDir,
    variables: Vec<(&'static str, PathBuf)>,
}

impl Machine {
    /// Has every prerequisite, and an `apt-get` that fails. The user is root.
    fn complete() -> Machine {
        let root = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let machine = Machine { root, variables: Vec::new() };
        fs::create_dir(machine.path("bin")).unwrap();
        for tool in TOOLS {
            symlink(real(tool), machine.path("bin").join(tool)).unwrap();
        }
        fs::create_dir_all(machine.path("usr/lib")).unwrap();
        symlink(real_libclang(), machine.path("usr/lib/libclang.so")).unwrap();
        machine.script("id", "echo 0");
        machine.script("uname", "echo x86_64");
        machine.script("apt-get", "exit 100");
        machine
    }

    fn path(&self, relative: &str) -> PathBuf {
        self.root.path().join(relative)
    }

    fn hide(&self, relative: &str) {
        fs::remove_file(self.path(relative)).unwrap();
    }

    fn script(&self, name: &str, body: &str) {
        let path = self.path("bin").join(name);
        if path.exists() {
            fs::remove_file(&path).unwrap();
        }
        fs::write(&path, format!("#!/bin/sh\n{body}\n")).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
    }

    /// Whether the command succeeded, and what it said.
    fn run(&self, program: &str, argument: &str) -> (bool, String) {
        let mut command = Command::new(program);
        command.arg(argument).current_dir(PROJECT).stdin(Stdio::null());
        for inherited in ["CC", "CXX", "LIBCLANG_PATH", "MAKEFLAGS"] {
            command.env_remove(inherited);
        }
        command.env("PATH", self.path("bin")).env("LIBCLANG_ROOT", self.root.path());
        let output = command.envs(self.variables.clone()).output().unwrap();
        (output.status.success(), String::from_utf8_lossy(&output.stderr).into_owned())
    }

    fn check(&self) -> (bool, String) {
        self.run("scripts/prerequisites.sh", "--tests")
    }

    #[track_caller]
    fn assert_asks_for(&self, what: &str, command: &str) {
        let (passed, said) = self.check();
        assert!(!passed, "nothing was missed: {said}");
        assert!(said.contains(what), "{what} is not named: {said}");
        assert!(said.lines().last().unwrap().contains(command), "no `{command}` in: {said}");
    }
}

fn real(tool: &str) -> PathBuf {
    let folders = env::var_os("PATH").unwrap();
    let mut candidates = env::split_paths(&folders).map(|folder| folder.join(tool));
    candidates.find(|path| path.is_file()).unwrap_or_else(|| panic!("no {tool} on PATH"))
}

fn real_libclang() -> PathBuf {
    let output = Command::new(Path::new(PROJECT).join("scripts/libclang.sh")).output().unwrap();
    assert!(output.status.success(), "this machine has no libclang");
    String::from_utf8(output.stdout).unwrap().trim().into()
}

#[test]
fn a_complete_machine_is_asked_for_nothing() {
    assert_eq!(Machine::complete().check(), (true, String::new()));
}

#[test]
fn each_hidden_package_is_asked_for() {
    for (hidden, what, package) in [
        ("bin/cc", "a C compiler", "gcc"),
        ("bin/c++", "a C++20 compiler", "g++"),
        ("bin/ar", "Missing: ar", "binutils"),
        ("usr/lib/libclang.so", "libclang", "libclang-dev"),
        ("bin/openssl", "openssl", "openssl"),
        ("bin/cargo", "curl", "curl"),
    ] {
        let machine = Machine::complete();
        machine.hide(hidden);
        machine.assert_asks_for(what, &format!("apt-get install -qq -y {package}"));
    }
}

#[test]
fn a_library_that_only_has_the_name_of_libclang_is_not_taken_for_it() {
    let machine = Machine::complete();
    machine.hide("usr/lib/libclang.so");
    fs::write(machine.path("other.c"), "int other;").unwrap();
    for name in ["libclang-cpp.so.14", "libclang.so.1"] {
        let mut compile = Command::new("cc");
        compile.arg("-shared").arg(machine.path("other.c"));
        assert!(
            compile.arg("-o").arg(machine.path("usr/lib").join(name)).status().unwrap().success()
        );
    }
    machine.assert_asks_for("libclang", "libclang-dev");
}

#[test]
fn a_compiler_that_is_too_old_is_asked_for() {
    let machine = Machine::complete();
    machine.script("c++", &format!(r#"exec {} "$@" -std=c++17"#, real("c++").display()));
    machine.assert_asks_for("a C++20 compiler", "g++");
}

#[test]
fn a_rust_that_is_too_old_stops_make_before_anything_is_built() {
    let machine = Machine::complete();
    machine.script("rustc", "echo rustc 1.63.0");
    machine.assert_asks_for("rustc here is 1.63.0", "sh.rustup.rs");
    machine.script("rustup", "exit 1");
    machine.assert_asks_for("or later", "rustup update stable");

    let (passed, said) = machine.run("make", "demo");
    assert!(!passed && said.starts_with("Missing: Rust"), "{said}");
}

#[test]
fn a_rust_that_cannot_be_fetched_is_asked_for() {
    let machine = Machine::complete();
    machine.hide("bin/cargo");
    machine.script("curl", r#"[ "$1" = --version ]"#);
    machine.assert_asks_for("Missing: Rust. Installing failed", "sh.rustup.rs");
}

#[test]
fn a_variable_that_points_at_the_wrong_thing_is_named() {
    for variable in ["CC", "CXX", "LIBCLANG_PATH"] {
        let mut machine = Machine::complete();
        machine.variables.push((variable, machine.path("nothing")));
        machine.assert_asks_for(&format!("{variable}="), &format!("unset {variable}"));
    }
}

#[test]
fn the_command_suits_the_user_and_the_package_manager() {
    let machine = Machine::complete();
    machine.hide("usr/lib/libclang.so");
    machine.script("id", "echo 1000");
    machine.assert_asks_for("needs root", "sudo apt-get install -qq -y libclang-dev");
    machine.hide("bin/apt-get");
    machine.assert_asks_for("no apt-get or dnf", "libclang-dev");
    machine.script("dnf", "exit 1");
    machine.assert_asks_for("needs root", "sudo dnf install -q -y clang-devel");
}

#[test]
fn what_was_installed_is_tried_again() {
    let machine = Machine::complete();
    machine.hide("bin/ar");
    machine.script("apt-get", "exit 0");
    machine.assert_asks_for("too old or broken", "GCC 11");

    let (ar, link) = (real("ar"), machine.path("bin/ar"));
    let install = format!("[ $1 = update ] || ln -s {} {}", ar.display(), link.display());
    machine.script("apt-get", &install);
    let (passed, said) = machine.check();
    assert!(passed && link.exists(), "{said}");
}
