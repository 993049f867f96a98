//! ABCI's frames, and clusters whose replicas each have an application.

use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::support::Net;

/// `None` once the connection has ended.
pub async fn read<T: Message + Default>(socket: &mut (impl AsyncRead + Unpin)) -> Option<T> {
    let mut varint = vec![socket.read_u8().await.ok()?];
    while varint[varint.len() - 1] >= 0x80 {
        varint.push(socket.read_u8().await.ok()?);
    }
    let mut frame = vec![0; prost::decode_length_delimiter(&varint[..]).unwrap()];
    socket.read_exact(&mut frame).await.ok()?;
    Some(T::decode(&frame[..]).unwrap())
}

pub async fn write(socket: &mut (impl AsyncWrite + Unpin), message: &impl Message) -> Option<()> {
    socket.write_all(&message.encode_length_delimited_to_vec()).await.ok()
}

impl Net {
    /// Each application has a Unix socket in the cluster's folder.
    pub fn planned_for_abci(settings: &[(&str, &str)]) -> Self {
        let net = Self::planned_with(4, settings);
        for node in net.indexes() {
            net.set(node, "application", &format!("abci://{}", net.socket(node).display()))
                .unwrap();
        }
        net
    }

    pub fn socket(&self, node: usize) -> std::path::PathBuf {
        self.dir.join(format!("app-{node}.sock"))
    }

    pub async fn await_answer(&self, node: usize, query: &str, answer: &str) {
        let client = self
            .client_of(&[node])
            .unwrap()
            .timeout(std::time::Duration::from_secs(1))
            .build()
            .unwrap();
        let has_it =
            async || client.query(query.to_owned()).await == Ok(Ok(answer.to_owned().into()));
        crate::support::eventually(
            &format!("node {node} answers {query:?} with {answer:?}"),
            has_it,
        )
        .await;
    }
}
