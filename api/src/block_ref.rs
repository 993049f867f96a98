//! The ways to name a block.

use std::str::FromStr;

use suprabft_chain::BlockDigest;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BlockRef {
    Height(u64),
    Digest(BlockDigest),
    /// The latest that the answering replica has. No proof can show that none is later.
    Latest,
}

impl FromStr for BlockRef {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        if text.trim().eq_ignore_ascii_case("latest") {
            Ok(Self::Latest)
        } else if let Ok(digest) = text.parse() {
            Ok(Self::Digest(digest))
        } else if let Ok(height) = text.trim().parse() {
            Ok(Self::Height(height))
        } else {
            Err("expected a height, a digest of 64 hex digits, or `latest`")
        }
    }
}
