//! Compiles the acceptor's `.proto` file with `protox`, so that building needs no `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=proto");
    #[cfg(feature = "network")]
    {
        let descriptors = protox::compile(["suprabft/hpaxos/v1/acceptor.proto"], ["proto"])?;
        tonic_prost_build::configure().bytes(".").compile_fds(descriptors)?;
    }
    Ok(())
}
