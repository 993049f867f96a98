//! The manual's commands, as the operators of a cluster would type them.

use std::{
    fs,
    path::{Path, PathBuf},
};

use tokio::process::Command;

use super::{BINARY, Net};

/// By the index of their replica.
pub const OPERATORS: [&str; 4] = ["alice", "bob", "carol", "dave"];

/// The shell blocks between a heading of `page` and the next.
pub fn blocks(page: &str, heading: &str) -> Vec<String> {
    let text = fs::read_to_string(page).unwrap();
    let (_, rest) = text.split_once(&format!("# {heading}\n")).expect("the heading is there");
    let section = rest.split("\n##").next().unwrap();
    let blocks = section.split("```sh\n").skip(1);
    blocks.map(|rest| rest.split("```").next().unwrap().to_owned()).collect()
}

impl Net {
    pub fn operator_folder(&self, node: usize) -> PathBuf {
        let folder = self.dir.join(OPERATORS[node]);
        fs::create_dir_all(&folder).unwrap();
        folder
    }

    /// `script` in the folder of a replica's operator, with loopback ports in place of the hosts.
    pub fn as_operator(&self, node: usize, script: &str) -> Command {
        let member = self.member(node).unwrap();
        let mut script = script.replace("http://127.0.0.1:7100", &member.endpoint());
        for (peer, name) in OPERATORS.into_iter().enumerate() {
            let address = self.member(peer).unwrap().peer_address().to_string();
            script = script.replace(&format!("{name}.example:7101"), &address);
        }
        let folder = self.operator_folder(node);
        let programs = Path::new(BINARY).parent().unwrap().display();
        let mut command = Command::new("bash");
        command
            .args(["-euc", &script])
            .current_dir(folder)
            .env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap()))
            .env("ME", OPERATORS[node])
            .env("SUPRABFT_CLIENT_LISTEN", format!("127.0.0.1:{}", member.port))
            .env("SUPRABFT_PEER_LISTEN", member.peer_address().to_string())
            .env("SUPRABFT_HTTP_LISTEN", member.http_address().to_string());
        command
    }

    /// One operator sends a file to the others.
    pub fn send_round(&self, node: usize, file: &str) {
        let from = self.dir.join(OPERATORS[node]).join(file);
        for other in OPERATORS.into_iter().filter(|other| *other != OPERATORS[node]) {
            fs::create_dir_all(self.dir.join(other)).unwrap();
            fs::copy(&from, self.dir.join(other).join(file)).unwrap();
        }
    }
}
