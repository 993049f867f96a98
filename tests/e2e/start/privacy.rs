//! Whatever holds transactions or keys is private to its owner, under any umask.

use std::{
    fs::{self, Permissions},
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
};

use suprabft_testbed::{AcceptorPlan, LocalAcceptors};

use crate::support::{BINARY, Net, limited, run, shell};

const OPEN_UMASK: &str = "umask 000";

#[track_caller]
fn assert_private(path: &Path) {
    let mode = path.metadata().unwrap().permissions().mode();
    assert!(mode & 0o077 == 0, "{} has the mode {mode:o}", path.display());
}

async fn run_under_open_umask(net: &Net, line: &str) {
    run(limited(OPEN_UMASK, line.split(' ')).current_dir(&net.dir)).await.ok();
}

#[tokio::test]
async fn a_home_its_data_and_every_copy_of_that_are_private() {
    let net = Net::planned_with(1, &[]);
    let mut replica = net.run_limited(0, OPEN_UMASK).await;
    net.at(&[0]).kv().put("secret", "x").await.unwrap();
    let other_device = tempfile::tempdir_in("/dev/shm").unwrap();
    let far = other_device.path().join("backup");
    run_under_open_umask(&net, "backup --home node-0 --out running").await;
    replica.kill().await.unwrap();
    let validator = format!("--validator a={}", net.key(0));
    for line in [
        "backup --home node-0 --out stopped",
        &format!("backup --home node-0 --out {}", far.display()),
        "restore --home node-0 --from running",
        &format!("recover --home node-0 --out recovered.toml {validator}"),
        "recover --home node-0 --adopt recovered.toml",
        "init --home new --genesis genesis.toml --key node-0/key",
        "restore --home new --from running",
    ] {
        run_under_open_umask(&net, line).await;
    }

    assert_private(&far);
    for folder in ["running", "stopped", "new", "new/data", "new/data/chain", "node-0/data"] {
        assert_private(&net.dir.join(folder));
    }
    for folder in ["chain", "index", "results", "kv", "before-restore-1", "before-recovery-1"] {
        assert_private(&net.home(0).data().join(folder));
    }
}

#[tokio::test]
async fn a_start_closes_data_that_was_open_and_databases_that_are_linked() {
    let net = Net::of(1).await;
    net.at(&[0]).kv().put("secret", "x").await.unwrap();
    assert_private(&net.log(0));
    net.stop(0);
    let script = "mkdir node-0/data/before-restore-1 && chmod -R go+rX node-0/data node-0/log
                  chmod 755 node-0 && mv node-0/data/kv disk && ln -s ../../disk node-0/data/kv";
    shell(&net.dir, script).await;

    net.start(0).await.unwrap();
    assert_eq!(net.at(&[0]).kv().get("secret").await.unwrap().unwrap(), "x");
    for folder in ["disk", "node-0", "node-0/data", "node-0/data/before-restore-1"] {
        assert_private(&net.dir.join(folder));
    }
}

#[tokio::test]
async fn a_database_in_a_folder_that_all_users_share_is_refused() {
    let net = Net::planned_with(1, &[]);
    let shared = tempfile::tempdir_in("/dev/shm").unwrap();
    fs::set_permissions(shared.path(), Permissions::from_mode(0o1777)).unwrap();
    fs::create_dir(net.home(0).data()).unwrap();
    symlink(shared.path(), net.home(0).data().join("kv")).unwrap();
    net.cli("run --home node-0").await.fails(1, "other users could read the data");
    assert_eq!(shared.path().metadata().unwrap().permissions().mode() & 0o7777, 0o1777);
}

#[tokio::test]
async fn the_data_of_an_acceptor_is_private() {
    let mut acceptors = LocalAcceptors::new(BINARY.as_ref(), AcceptorPlan::FOUR).unwrap();
    acceptors.up().await.unwrap();
    acceptors.kill("a");
    shell(acceptors.dir(), "chmod 755 a").await;
    acceptors.up().await.unwrap();
    for name in ["a", "b", "b.log"] {
        assert_private(&acceptors.dir().join(name));
    }
}
