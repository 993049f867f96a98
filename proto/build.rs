//! Compiles the `.proto` files with `protox`, so that building needs no `protoc`.

use std::{env, error::Error, fs, path::Path};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=suprabft");
    let out = env::var("OUT_DIR")?;
    let mut compiler = protox::Compiler::new(["."])?;
    compiler.open_file("suprabft/v1/chain.proto")?;
    fs::write(Path::new(&out).join("chain.bin"), compiler.encode_file_descriptor_set())?;

    compiler.include_source_info(true).open_file("suprabft/v1/peer.proto")?;
    let builder = tonic_prost_build::configure().bytes(".").generate_default_stubs(true);
    builder.compile_fds(compiler.file_descriptor_set())?;
    Ok(())
}
