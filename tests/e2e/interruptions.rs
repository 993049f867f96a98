//! A crash, and a full disk, before each step of each command that changes or copies a replica's data.

use std::{fs, path::PathBuf};

use serde_json::Value;
use tempfile::TempDir;

use crate::{
    release::{assert_serves_what_it_did, observer_of},
    support::{Net, Ran, command, copy_folder, eventually, example, run, shell},
};

/// Copies of a stopped replica's home, and of the files that its commands name. They are in memory,
/// since hundreds are made.
struct Bench(TempDir);

impl Bench {
    fn of(net: &Net, files: &[&str]) -> Self {
        let bench = Self(tempfile::tempdir_in("/dev/shm").unwrap());
        let original = bench.0.path().join("original");
        fs::create_dir(&original).unwrap();
        copy_folder(&net.home(0).0, &original.join("home"));
        for file in files {
            copy_folder(&net.dir.join(file), &original.join(file));
        }
        bench
    }

    fn folder(&self) -> PathBuf {
        self.0.path().join("work")
    }

    fn reset(&self) {
        _ = fs::remove_dir_all(self.folder());
        copy_folder(&self.0.path().join("original"), &self.folder());
    }

    async fn cli(&self, line: &str) -> Ran {
        run(command(line.split(' ')).arg("--json").current_dir(self.folder())).await
    }

    /// Calls `judge` after each way in which `line` can be cut short, and after it has run whole.
    async fn interrupt(&self, line: &str, judge: impl AsyncFn()) {
        for step in 1.. {
            for fault in ["CRASH_AT", "FULL_AT"] {
                println!("{fault}={step}");
                self.reset();
                let mut faulty = command(line.split(' '));
                faulty.env("LD_PRELOAD", example("libfaulty_system.so"));
                faulty.env("FAULTS", self.0.path()).env(fault, step.to_string());
                let ran = run(faulty.current_dir(self.folder())).await;
                judge().await;
                match (fault, ran.code) {
                    ("CRASH_AT", Some(0)) => return assert!(step > 10, "the faults miss it"),
                    ("CRASH_AT", None) | ("FULL_AT", Some(0)) => {}
                    _ => _ = ran.fails(1, "No space left"),
                }
            }
        }
    }

    /// The height of the home's chain, unless a command has been left unfinished in it.
    async fn height(&self) -> Option<Value> {
        let checked = self.cli("check --home home").await;
        if checked.err.contains("has not finished") {
            self.cli("run --home home").await.fails(1, "has not finished");
            return None;
        }
        Some(checked.json()["height"].take())
    }

    /// Those of the chains that have been set aside.
    async fn heights_aside(&self) -> Vec<Value> {
        let mut heights = Vec::new();
        for folder in shell(&self.folder(), "ls -d home/data/before-*").await.lines() {
            let verified = self.cli(&format!("backup --verify {folder} --home home")).await;
            heights.extend(verified.out.parse::<Value>().unwrap().get("height").cloned());
        }
        heights
    }
}

#[tokio::test]
#[ignore = "long"]
async fn a_backup_is_whole_or_absent() {
    let net = Net::of(1).await;
    net.commit(0).await;
    net.down();
    let height = net.cli("check --home node-0").await.json()["height"].take();
    let bench = Bench::of(&net, &[]);
    let line = "backup --home home --out backup";
    let judge = async || {
        if !bench.folder().join("backup").exists() {
            bench.cli(line).await.ok();
        }
        assert_eq!(bench.cli("backup --verify backup").await.json()["height"], height);
        assert_eq!(bench.height().await.as_ref(), Some(&height));
        assert_eq!(shell(&bench.folder(), "ls").await, "backup\nhome\n");
    };
    bench.interrupt(line, judge).await;
}

#[tokio::test]
#[ignore = "long"]
async fn a_restore_never_leaves_a_mixture_and_never_loses_the_old_data() {
    let net = Net::of(1).await;
    net.commit(0).await;
    let restored = net.cli("backup --home node-0 --out backup").await.json()["height"].take();
    net.commit(0).await;
    net.down();
    let old = net.cli("check --home node-0").await.json()["height"].take();
    let bench = Bench::of(&net, &["backup"]);
    let line = "restore --home home --from backup";
    let judge = async || {
        if let Some(height) = bench.height().await {
            let will_rejoin = bench.folder().join("home/data/RESTORED").exists();
            assert!(height == old || (height == restored && will_rejoin), "{height}");
        }
        bench.cli(line).await.ok();
        assert_eq!(bench.height().await.as_ref(), Some(&restored));
        assert!(bench.heights_aside().await.contains(&old));
    };
    bench.interrupt(line, judge).await;
}

#[tokio::test]
#[ignore = "long"]
async fn an_adoption_can_be_run_again_and_never_loses_what_it_gives_up() {
    let net = Net::of(1).await;
    net.commit(0).await;
    net.stop(0);
    let draft = format!("recover --home node-0 --out new.toml --validator a={}", net.key(0));
    let kept = net.cli(&draft).await.json()["height"].take();
    net.start(0).await.unwrap();
    net.at(&[0]).kv().put("given", "up").await.unwrap();
    net.down();
    let old = net.cli("check --home node-0").await.json()["height"].take();
    let bench = Bench::of(&net, &["new.toml"]);
    let line = "recover --home home --adopt new.toml --discard";
    let judge = async || {
        if let Some(height) = bench.height().await {
            assert!(height == old || height == kept, "{height}");
        }
        bench.cli(line).await.ok();
        assert_eq!(bench.height().await.as_ref(), Some(&kept));
        assert!(bench.heights_aside().await.contains(&old));
        shell(&bench.folder(), "cmp new.toml home/genesis.toml").await;
    };
    bench.interrupt(line, judge).await;

    // The state that the given-up blocks made has gone with them.
    let adopted = bench.folder().join("home").display().to_string();
    let script = format!("rm -r node-0; cp -R {adopted} node-0; cp new.toml genesis.toml");
    shell(&net.dir, &script).await;
    net.up().await.unwrap();
    assert_eq!(net.at(&[0]).kv().get("given").await.unwrap(), None);
}

#[tokio::test]
#[ignore = "long"]
async fn a_migration_from_format_1_loses_nothing() {
    let net = observer_of("format-1");
    let bench = Bench::of(&net, &[]);
    let line = "check --home home";
    let whole = net.cli("check --home node-0").await.json();
    bench.interrupt(line, async || assert_eq!(bench.cli(line).await.json(), whole)).await;
}

#[tokio::test]
#[ignore = "long"]
async fn the_first_start_on_format_2_can_be_killed_at_any_step() {
    // Its replica has pruned, so nothing that the migration lost could be rebuilt.
    const FORMAT: &str = "format-2";
    for step in 1.. {
        let net = observer_of(FORMAT);
        let mut faulty = net.replica(0);
        net.on_faulty_system(&mut faulty).env("CRASH_AT", step.to_string());
        let mut replica = faulty.kill_on_drop(true).spawn().unwrap();
        let is_up = async || net.log_of(0).contains("started");
        let has_started = tokio::select! {
            _ = replica.wait() => false,
            () = eventually("it starts or is killed", is_up) => true,
        };
        _ = replica.kill().await;
        assert_serves_what_it_did(&net, FORMAT).await;
        if has_started {
            return assert!(step > 10, "the faults miss it");
        }
    }
}

#[tokio::test]
#[ignore = "long"]
async fn a_local_recovery_can_be_run_again_wherever_it_was_killed() {
    // It takes some hundreds of steps, and each try restarts the cluster.
    const STRIDE: usize = 23;
    let mut net = Net::of(2).await;
    let mut receipts = vec![net.commit(0).await];
    for step in (1..).step_by(STRIDE) {
        let mut faulty = net.command("cluster recover");
        let ran = run(net.on_faulty_system(&mut faulty).env("CRASH_AT", step.to_string())).await;
        // What it has started has the faults too.
        net.down();
        net.recover("").await;
        receipts.push(net.commit(1).await);
        if ran.code.is_some() {
            assert!(step > STRIDE, "the faults miss it: {}", ran.err);
            break;
        }
    }
    net.assert_holds(&[0, 1], &receipts).await;
}
