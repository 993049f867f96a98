//! Host names whose lookup hangs, or whose first address is dead.

use suprabft_crypto::{SecretKey, Signer};
use suprabft_node::internal::Peer;

use crate::support::{Net, run, wires::BlackHole};

#[tokio::test]
async fn a_name_server_that_never_answers_costs_only_the_peers_with_those_names() {
    let net = Net::planned_with(4, &[]);
    net.start_all(&[1, 2]).await.unwrap();
    net.redirect(0, 3, "node-3.hangs.test:7101");
    // With these, there are at once more lookups than the replica has blocking threads.
    let observers = (0..10).map(|number| Peer {
        key: SecretKey::generate().public(),
        address: Some(format!("observer-{number}.hangs.test:7101")),
    });
    net.configure(0, |config| config.peers.extend(observers));
    let _replica = net.run_on_faulty_system(0).await;

    // Node 0 is needed for a quorum, and it verifies large batches on those threads.
    net.commit_many(1, 10, 200_000).await;
    let warning = "node-3 is unreachable (the name server does not answer)";
    net.await_status(0, "it says why", |status| status.warnings == [warning]).await;

    let line = format!(
        "submit x --endpoint hangs.test:7100 --endpoint {} --unverified",
        net.endpoints()[1]
    );
    run(net.on_faulty_system(&mut net.command(&format!("{line} --timeout 60s")))).await.ok();
}

#[tokio::test]
async fn a_name_whose_first_address_drops_packets_is_reached_at_its_second() {
    let net = Net::planned_with(2, &[]);
    net.start(1).await.unwrap();
    let member = net.member(1).unwrap();
    let (client_port, peer_port) = (member.port, member.peer_address().port());
    let _for_clients = BlackHole::at(([127, 0, 0, 2], client_port).into()).await;
    let _for_peers = BlackHole::at(([127, 0, 0, 2], peer_port).into()).await;
    net.redirect(0, 1, format!("two.test:{peer_port}"));
    let _replica = net.run_on_faulty_system(0).await;
    net.commit(0).await;

    let line = format!("submit x --endpoint two.test:{client_port} --unverified --timeout 60s");
    run(net.on_faulty_system(&mut net.command(&line))).await.ok();
}
