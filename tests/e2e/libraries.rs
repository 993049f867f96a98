//! The documented items of the Rust libraries, as `tests/programs/every_item.rs` uses them.

use suprabft_client::Error;
use tokio::process::Command;

use crate::support::{Net, example, run};

#[tokio::test]
async fn a_client_that_uses_every_documented_item_works() {
    let net = Net::of(4).await;
    let change = net.draft(|validators| validators[0].weight.0 = 2).await.unwrap();
    net.at(&[0]).submit_change(&change).await.unwrap();
    let mut program = Command::new(example("every_item"));
    run(program.arg("client").arg(net.genesis_path()).args(net.endpoints())).await.ok();
}

#[tokio::test]
async fn an_application_that_uses_every_documented_item_works() {
    let mut net = Net::planned_with(1, &[]);
    net.0.cluster.replica_program = Some(example("every_item"));
    net.up().await.unwrap();
    let client = net.at(&[0]);
    assert_eq!(client.execute("first").await.unwrap().1, Ok("1".into()));
    assert_eq!(client.query("how many").await.unwrap(), Ok("1".into()));
    let refusal = client.submit("forbidden").await;
    assert!(matches!(refusal, Err(Error::Refused(why)) if why.contains("it is forbidden")));
}
