//! Clusters that prune.

use std::time::Duration;

use suprabft_client::Bytes;

use super::{Net, eventually};

/// With blocks so often that the prune height moves by itself.
pub const PRUNING: &[(&str, &str)] = &[("retain", "2s"), ("idle_interval", "200ms")];

impl Net {
    pub async fn await_pruned(&self, nodes: &[usize], height: u64) {
        for node in nodes {
            let what = format!("node {node} prunes block {height}");
            self.await_status(*node, &what, |status| status.earliest_height > height).await;
        }
    }

    /// Returns once `nodes` have pruned the block that it is in, and the two after that.
    pub async fn put_and_prune(&self, nodes: &[usize], key: &str, value: &str) {
        let client = self.at(nodes);
        client.kv().put(key.to_owned(), value.to_owned()).await.unwrap();
        self.await_pruned(nodes, client.status().await.unwrap().height + 2).await;
    }

    /// In the replica's own key-value store.
    pub async fn await_value(&self, node: usize, key: &str, value: &str) {
        let client = self.client_of(&[node]).unwrap().timeout(Duration::from_secs(1));
        let (kv, expected) = (client.build().unwrap().kv(), Some(Bytes::from(value.to_owned())));
        eventually(&format!("node {node} has {key} = {value}"), async || {
            kv.get_local(key.to_owned()).await.is_ok_and(|found| found == expected)
        })
        .await;
    }
}
