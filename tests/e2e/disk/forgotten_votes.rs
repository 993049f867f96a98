//! A whole home that is new or has gone back, so that nothing in it shows what its key has signed.

use suprabft_chain::Protocol;
use suprabft_testbed::Plan;

use super::assert_votes;
use crate::support::{Net, fresh, shell};

const PROTOCOLS: [Protocol; 2] = [Protocol::Moonshot, Protocol::Pactus];

async fn started(nodes: usize, protocol: Protocol) -> Net {
    let net = Net::planned(&Plan { protocol: Some(protocol), ..Plan::on_free_ports(nodes) });
    net.up().await.unwrap();
    net.commit(0).await;
    net
}

async fn init_again(net: &Net, node: usize) {
    shell(&net.dir, &format!("mv node-{node} lost")).await;
    net.cli(&format!("init --home node-{node} --genesis genesis.toml --key lost/key")).await.ok();
    shell(&net.dir, &format!("cp lost/config.toml node-{node}")).await;
}

/// Node 2 is down, so nodes 0, 1 and 3 would be a quorum if node 3 signed.
async fn assert_rejoins(net: &Net) {
    net.start_all(&[0, 1, 3]).await.unwrap();
    let submit = format!("submit --hex {} --node 0 --timeout 2s", hex::encode(fresh(16)));
    net.cli(&submit).await.fails(1, "node-3 is rejoining");
    net.await_log(3, "a peer has a signature of this key").await;
    net.start(2).await.unwrap();
    assert_votes(net, 3).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_used_key_in_a_new_home_rejoins_in_the_first_epoch_or_a_later_one() {
    for (protocol, changes_epoch) in PROTOCOLS.into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let net = started(4, protocol).await;
        if changes_epoch {
            net.sign_change("change.toml", "--set max_transaction_bytes=1000").await;
            net.cli("committee submit change.toml").await.ok();
        }
        net.kill(2).unwrap();
        net.commit(3).await;
        net.kill(3).unwrap();
        init_again(&net, 3).await;
        assert_rejoins(&net).await;
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_home_that_has_gone_back_rejoins_although_its_peers_have_restarted_too() {
    for protocol in PROTOCOLS {
        let net = started(4, protocol).await;
        net.stop(3);
        shell(&net.dir, "cp -Rp node-3 older").await;
        net.start(3).await.unwrap();
        net.kill(2).unwrap();
        for _ in 0..3 {
            net.commit(3).await;
        }
        net.down();
        shell(&net.dir, "rm -r node-3 && mv older node-3").await;
        assert_rejoins(&net).await;
    }
}

/// Only the proofs of old blocks have its signature then.
#[apply(also_on_pactus)]
#[tokio::test]
async fn a_used_key_in_a_new_home_rejoins_although_the_chain_has_gone_on_without_it() {
    for protocol in PROTOCOLS {
        let net = started(4, protocol).await;
        for absent in [2, 3] {
            net.kill(absent).unwrap();
            for _ in 0..3 {
                net.commit(0).await;
            }
            net.start(2).await.unwrap();
        }
        net.down();
        init_again(&net, 3).await;
        assert_rejoins(&net).await;
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn the_operator_can_overrule_the_check_where_nobody_could_rejoin() {
    let net = started(2, Protocol::Moonshot).await;
    net.stop(1);
    init_again(&net, 1).await;
    let _replica = net.adopt(1, net.replica(1).arg("--assume-current")).await;
    net.assert_holds(&[0, 1], &[net.commit(1).await]).await;
}
