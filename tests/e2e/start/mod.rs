//! What a replica is started with: variables, modes, links, and keys from other tools.

mod privacy;
mod processors;

use std::{
    fs::{self, Permissions},
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
};

use crate::support::{Net, bounded, exit_status, run, shell, signal};

#[tokio::test]
async fn the_variables_of_a_kubernetes_service_are_no_settings() {
    let net = Net::planned_with(1, &[]);
    let variables = [
        ("SUPRABFT_SERVICE_HOST", "192.0.2.1"),
        ("SUPRABFT_SERVICE_PORT", "7100"),
        ("SUPRABFT_SERVICE_PORT_GRPC", "7100"),
        ("SUPRABFT_PORT", "tcp://192.0.2.1:7100"),
        ("SUPRABFT_PORT_7100_TCP_ADDR", "192.0.2.1"),
        ("SUPRABFT_PEERS_SERVICE_HOST", "192.0.2.2"),
        ("SUPRABFT_HTTP_PORT", "tcp://192.0.2.3:7102"),
        ("SUPRABFT_ROUND_TIMEOUT", ""),
        ("SUPRABFT_IMAGE", "suprabft:latest"),
    ];
    let _replica = net.adopt(0, net.replica(0).envs(variables)).await;
    net.commit(0).await;
    net.await_log(0, "started").await;
    let log = net.log_of(0);
    let ignored: Vec<_> = log.lines().filter(|line| line.contains("ignoring")).collect();
    assert!(ignored.len() == 1 && ignored[0].contains("SUPRABFT_IMAGE"), "{log}");
}

#[tokio::test]
async fn a_variable_that_nearly_names_a_setting_is_an_error() {
    let net = Net::planned_with(1, &[]);
    for (name, meant) in [
        ("SUPRABFT_ROUND_TIMOUT", "SUPRABFT_ROUND_TIMEOUT"),
        ("SUPRABFT_LOG_LEVEL", "SUPRABFT_LOG"),
        ("SUPRABFT_CLIENT_TOKEN", "SUPRABFT_CLIENT_TOKENS"),
    ] {
        let refused = run(net.command("run --home node-0").env(name, "1")).await;
        refused.fails(1, name).fails(1, &format!("did you mean {meant}?"));
    }
}

#[tokio::test]
async fn a_key_that_its_group_can_read_is_accepted_and_one_that_all_can_is_not() {
    let net = Net::planned_with(1, &[]);
    let set_mode = |mode| fs::set_permissions(net.home(0).key(), Permissions::from_mode(mode));
    for mode in [0o640, 0o440, 0o400] {
        set_mode(mode).unwrap();
        net.start(0).await.unwrap();
        net.commit(0).await;
        net.stop(0);
    }
    for mode in [0o644, 0o444, 0o602] {
        set_mode(mode).unwrap();
        net.cli("run --home node-0").await.fails(1, "chmod 600");
    }
}

#[tokio::test]
async fn a_key_from_openssl_is_read_and_one_of_another_kind_is_named() {
    let net = Net::planned_with(1, &[]);
    let public = shell(
        &net.dir,
        "openssl genpkey -algorithm ed25519 -out ours.pem
         openssl genpkey -algorithm x25519 -out other.pem
         openssl pkey -in ours.pem -pubout -outform DER | tail -c 32 | od -An -v -tx1",
    )
    .await;
    let shown = net.cli("keygen --show ours.pem").await.json();
    assert_eq!(shown["key"], public.split_whitespace().collect::<String>());
    net.cli("keygen --show other.pem").await.fails(1, "not an unencrypted Ed25519 key");
}

/// Kubernetes links each file through `..data`, and changes them all by moving that one link.
#[tokio::test]
async fn a_read_only_home_of_links_runs_and_follows_a_swap_of_its_mount() {
    let net = Net::planned_with(1, &[]);
    let (home, mut replica) = (net.home(0).0, net.replica(0));
    shell(
        &home,
        "mkdir ../first ../volume ../volume/data
         mv config.toml genesis.toml key ../first && mv key.used ../volume
         ln -s first ../..data
         ln -s ../..data/config.toml ../..data/genesis.toml ../..data/key .
         ln -s ../volume/data ../volume/key.used .
         chmod 555 .",
    )
    .await;
    let _replica = net.adopt(0, &mut replica).await;
    net.commit(0).await;
    shell(
        &net.dir,
        "cp -Rp first second && sed -i '1i drain = true' second/config.toml
         ln -s second next && mv -T next ..data",
    )
    .await;
    net.await_status(0, "it drains", |status| status.problem.is_some()).await;
    assert!(home.join("key.used").is_symlink() && net.dir.join("volume/data/chain").is_dir());
    fs::set_permissions(&home, Permissions::from_mode(0o755)).unwrap();
}

#[tokio::test]
async fn a_link_to_a_volume_that_is_not_mounted_is_named_and_nothing_is_made_there() {
    let net = Net::planned_with(1, &[]);
    let (home, volume, aside) = (net.home(0), net.dir.join("volume"), net.dir.join("aside"));
    fs::create_dir(home.data()).unwrap();
    for path in [home.data(), home.key(), home.genesis(), home.config()] {
        fs::rename(&path, &aside).unwrap();
        symlink(&volume, &path).unwrap();
        let name = path.file_name().unwrap().to_str().unwrap();
        net.cli("run --home node-0").await.fails(1, name).fails(1, "symbolic link");
        assert!(!volume.exists());
        fs::remove_file(&path).unwrap();
        fs::rename(&aside, &path).unwrap();
    }
}

#[tokio::test]
async fn a_log_setting_that_names_no_level_does_not_silence_the_log() {
    let net = Net::with(1, &[("log", "warning")]).await;
    net.await_log(0, "the setting log names no level").await;
}

#[tokio::test]
async fn a_start_that_hangs_ends_on_sigterm() {
    let net = Net::planned_with(1, &[]);
    shell(&net.home(0).0, "rm key && mkfifo -m 600 key").await;
    let replica = net.replica(0).kill_on_drop(true).spawn().unwrap();
    // Opening the pipe returns once the replica is reading it.
    let key = net.home(0).key();
    let writer = tokio::task::spawn_blocking(|| fs::File::options().write(true).open(key));
    let _silent_writer = bounded(writer).await.unwrap().unwrap();
    signal(&replica, "TERM").await;
    assert_eq!(exit_status(replica).await, Some(0));
}

#[tokio::test]
async fn a_halt_holds_although_its_cause_cannot_be_read() {
    let net = Net::planned_with(1, &[]);
    fs::create_dir_all(net.home(0).data().join("HALTED")).unwrap();
    net.cli("run --home node-0").await.fails_as("halted");
}

#[tokio::test]
async fn a_json_log_has_the_error_that_ended_the_replica() {
    let net = Net::planned_with(1, &[("log_format", "json")]);
    fs::remove_file(net.home(0).key()).unwrap();
    let log = net.cli("run --home node-0").await.fails(1, "key").err;
    let mut lines = log.lines().filter_map(|line| line.parse::<serde_json::Value>().ok());
    assert!(lines.any(|line| line["level"] == "ERROR"), "{log}");
}

#[tokio::test]
async fn a_database_may_be_on_a_mount_that_has_no_direct_io() {
    for database in ["chain", "index", "kv"] {
        let net = Net::planned_with(1, &[]);
        // The second start reads tables, and writes one of each log.
        for _ in 0..2 {
            let mut replica = net.replica(0);
            net.on_faulty_system(&mut replica).env("NO_DIRECT_IO", format!("/data/{database}/"));
            let replica = net.adopt(0, &mut replica).await;
            net.at(&[0]).kv().put("colour", "blue").await.unwrap();
            signal(&replica, "TERM").await;
            assert_eq!(exit_status(replica).await, Some(0), "{database}");
        }
    }
}

#[tokio::test]
async fn a_key_that_could_not_be_synced_is_not_left_behind() {
    let net = Net::planned_with(1, &[]);
    let mut keygen = net.command("keygen --out new.key");
    run(net.on_faulty_system(&mut keygen).env("FULL_AT", "1")).await.fails(1, "No space left");
    assert!(!net.dir.join("new.key").exists());
}

/// The manual has the operator remove the only other copy of the key just afterwards.
#[tokio::test]
async fn init_syncs_the_folders_that_lead_to_the_key() {
    let net = Net::planned_with(1, &[]);
    let mut init = net.command("init --home home --genesis genesis.toml --key node-0/key");
    run(net.on_faulty_system(&mut init)).await.ok();
    let synced = fs::read_to_string(net.dir.join("synced")).unwrap();
    for path in [net.dir.clone(), net.dir.join("home"), net.dir.join("home/key")] {
        assert!(synced.lines().any(|line| path == Path::new(line)), "{path:?} in {synced}");
    }
}
