//! The client port's TLS, with certificates and keys as `openssl` makes them.

use prost::Message;
use suprabft_proto::{SubmitRequest, SubmitResponse};
use tokio::{io::AsyncWriteExt, process::Command};

use crate::support::{Net, bounded, eventually, fresh, http2, shell, spawn};

const SUBJECT: &str = "-subj /CN=replica -addext subjectAltName=IP:127.0.0.1";

/// Set up with a self-signed RSA certificate, and not yet started.
async fn planned() -> Net {
    let net = Net::planned_with(1, &[("client_tls_cert", "cert"), ("client_tls_key", "tls-key")]);
    let script =
        format!("openssl req -x509 -newkey rsa:2048 -nodes -keyout tls-key -out cert {SUBJECT}");
    shell(&net.home(0).0, &script).await;
    net
}

/// Whether a client that trusts only the file `authority` is served.
async fn is_trusted(net: &Net, authority: &str) -> bool {
    let endpoint = net.endpoints()[0].replace("http", "https");
    let line = format!("status --timeout 1s --endpoint {endpoint} --ca node-0/{authority}");
    net.cli(&line).await.code == Some(0)
}

#[tokio::test]
async fn a_client_that_speaks_only_tls_1_2_is_served() {
    let net = planned().await;
    net.start(0).await.unwrap();
    let address = format!("127.0.0.1:{}", net.member(0).unwrap().port);
    let mut client = spawn(
        Command::new("openssl")
            .args(["s_client", "-tls1_2", "-alpn", "h2", "-quiet", "-connect", &address]),
    );
    let request = SubmitRequest { data: fresh(16), ..SubmitRequest::default() };
    let call = [
        http2::preface(),
        http2::open_call(1, "/suprabft.v1.Chain/Submit"),
        http2::send(1, &request),
        http2::end_call(1),
    ];
    client.stdin.as_mut().unwrap().write_all(&call.concat()).await.unwrap();
    let answer = loop {
        let frame = bounded(http2::read_frame(client.stdout.as_mut().unwrap())).await;
        if let (http2::DATA, payload) = frame.expect("the connection stays open") {
            break payload;
        }
    };
    // After gRPC's five bytes of prefix.
    assert!(SubmitResponse::decode(&answer[5..]).unwrap().receipt.is_some());
}

#[tokio::test]
async fn certificates_and_keys_in_each_usual_form_are_taken_up_while_it_runs() {
    let net = planned().await;
    net.start(0).await.unwrap();
    eventually("the first is served", async || is_trusted(&net, "cert").await).await;

    // Each makes the files `c` and `k`, and `trusted` for the client.
    let self_signed = format!("openssl req -x509 -key k -out c {SUBJECT} && cp c trusted");
    let p256 = "openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256";
    let recipes = [
        format!("openssl genrsa -traditional -out k 2048 && {self_signed}"),
        format!("openssl ecparam -genkey -name prime256v1 -out k && {self_signed}"),
        format!("openssl ecparam -genkey -name secp384r1 -out k && {self_signed}"),
        format!("openssl genpkey -algorithm ed25519 -out k && {self_signed}"),
        // Saved on Windows.
        format!("{p256} -out k && {self_signed} && sed -i 's/$/\\r/; 1s/^/\\xef\\xbb\\xbf/' c k"),
        // One file for both, with a description in it.
        format!("{p256} -out k && {self_signed} && openssl x509 -text -in c >>k && cp k c"),
        format!(
            "{p256} -out k && {self_signed}
             openssl x509 -in trusted -outform DER -out c
             openssl pkey -in k -outform DER -out der && mv der k"
        ),
        // From an authority, whose certificate comes first.
        format!(
            "{p256} -out ca-key && openssl req -x509 -key ca-key -subj /CN=authority -out trusted
             {p256} -out k && openssl req -new -key k {SUBJECT} -out request
             openssl x509 -req -in request -CA trusted -CAkey ca-key -copy_extensions copy -out leaf
             cat trusted leaf >c"
        ),
    ];
    for recipe in recipes {
        shell(&net.home(0).0, &format!("{recipe}\nmv c cert && mv k tls-key")).await;
        eventually(&recipe, async || is_trusted(&net, "trusted").await).await;
    }

    shell(&net.home(0).0, &format!("{p256} -out tls-key")).await;
    net.await_log(0, "does not fit the certificate").await;
    eventually("the last good one is served", async || is_trusted(&net, "trusted").await).await;
}

#[tokio::test]
async fn a_pinned_certificate_is_trusted_whoever_issued_it_but_only_for_its_own_names() {
    let net = planned().await;
    let script = format!(
        "openssl req -x509 -newkey ed25519 -nodes -keyout ca-key -subj /CN=authority -out ca
         openssl req -new -key tls-key {SUBJECT} -out request
         for name in cert sibling; do
             openssl x509 -req -in request -CA ca -CAkey ca-key -copy_extensions copy -out $name
         done"
    );
    shell(&net.home(0).0, &script).await;
    net.start(0).await.unwrap();
    eventually("the pinned one is served", async || is_trusted(&net, "cert").await).await;
    assert!(!is_trusted(&net, "sibling").await);
    let port = net.member(0).unwrap().port;
    let by_name = format!("status --timeout 3s --endpoint localhost:{port} --ca node-0/cert");
    net.cli(&by_name).await.fails(1, "not valid for name");
}

#[tokio::test]
async fn a_certificate_that_is_broken_or_has_expired_does_not_replace_a_good_one() {
    let net = planned().await;
    let make = format!(
        "cp cert good && openssl req -new -key tls-key {SUBJECT} -out request
         touch issued && echo 01 >serial
         printf '[ca]\\ndefault_ca=it\\n[it]\\ndatabase=issued\\nserial=serial\\n[any]\\ncommonName=supplied' >ca.conf
         openssl ca -batch -config ca.conf -policy any -md sha256 -outdir . -selfsign -keyfile tls-key \\
             -startdate 20200101000000Z -enddate 20200102000000Z -in request -out expired"
    );
    shell(&net.home(0).0, &make).await;
    net.start(0).await.unwrap();
    for (recipe, words) in [
        ("openssl x509 -in good -outform DER | head -c -20 >next", "is cut short"),
        ("cp expired next", "the new one has expired"),
        ("openssl req -in request -outform DER -out next", "no X.509 certificate"),
    ] {
        let before = net.log_of(0).matches(words).count();
        shell(&net.home(0).0, &format!("{recipe} && mv next cert")).await;
        eventually(words, async || net.log_of(0).matches(words).count() > before).await;
        eventually("the good one is served", async || is_trusted(&net, "good").await).await;
    }
    net.stop(0);
    shell(&net.home(0).0, "cp expired cert").await;
    net.start(0).await.unwrap();
    net.await_log(0, "the certificate of the client port has expired").await;
    assert!(!is_trusted(&net, "expired").await);
    shell(&net.home(0).0, "cat expired good >next && mv next cert").await;
    eventually("the renewal is served", async || is_trusted(&net, "good").await).await;
}

#[tokio::test]
async fn a_key_that_cannot_be_used_is_named_with_the_remedy() {
    let net = planned().await;
    shell(&net.home(0).0, "cp tls-key plain").await;
    for (recipe, words) in [
        ("openssl pkey -in plain -aes256 -passout pass:secret -out tls-key", "it has a passphrase"),
        ("openssl pkcs12 -export -in cert -inkey plain -passout pass: -out tls-key", "PKCS #12"),
        ("openssl genrsa -out tls-key 1024", "2048 to 4096 bits"),
        ("openssl genpkey -algorithm ed25519 -out tls-key", "does not fit the certificate"),
        ("cp cert tls-key", "no PEM private key"),
    ] {
        shell(&net.home(0).0, recipe).await;
        net.cli("run --home node-0").await.fails(1, "tls-key").fails(1, words);
    }
}
