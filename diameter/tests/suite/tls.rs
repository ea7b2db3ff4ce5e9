use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rwgate_diameter::{Config, Node, TlsFiles};
use tempfile::TempDir;

use crate::node::{connecting, listening, pipeline, serve, start, status_shows};

const PE: &str = "pe.lab.example";
const PD: &str = "pd.lab.example";

struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

impl Authority {
    fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        Self { issuer, folder: TempDir::new().unwrap() }
    }

    fn issue(&self, host: &str, until_year: i32) -> TlsFiles {
        let key = KeyPair::generate().unwrap();
        let mut params = CertificateParams::new([host.to_owned()]).unwrap();
        params.not_after = rcgen::date_time_ymd(until_year, 1, 1);
        let write = |kind: &str, pem: String| {
            let path = self.folder.path().join(format!("{host}-{until_year}.{kind}"));
            std::fs::write(&path, pem).unwrap();
            path
        };
        TlsFiles {
            certificate: write("crt", params.signed_by(&key, &self.issuer).unwrap().pem()),
            key: write("key", key.serialize_pem()),
            ca: write("ca", self.issuer.pem()),
        }
    }
}

fn with(files: TlsFiles, config: Config) -> Config {
    Config { tls: Some(files), ..config }
}

#[tokio::test]
async fn peers_with_good_certificates_exchange_requests() {
    let ca = Authority::new("ours");
    let (pe, mut gateway_events, at) =
        serve(with(ca.issue(PE, 2999), listening(PE, PD, "tls://127.0.0.1:0")));
    let (pd, mut server_events) = start(with(ca.issue(PD, 2999), connecting(PD, PE, &at)));
    tokio::join!(
        pipeline(PE, &pe, &mut gateway_events, 100, 40_000),
        pipeline(PD, &pd, &mut server_events, 100, 40_000),
    );
    assert_eq!(pd.status().peers[0].counters.answers_received, 100);
}

#[tokio::test]
async fn an_expired_or_foreign_certificate_is_refused_with_the_reason_by_either_side() {
    let ca = Authority::new("ours");
    let other = Authority::new("theirs");
    let good = ca.issue(PE, 2999);
    let foreign = TlsFiles { ca: good.ca.clone(), ..other.issue(PD, 2999) };
    for (bad, reason) in [(ca.issue(PD, 2001), "expired"), (foreign, "UnknownIssuer")] {
        let (pe, _events, at) = serve(with(good.clone(), listening(PE, PD, "tls://127.0.0.1:0")));
        let _pd = start(with(bad.clone(), connecting(PD, PE, &at)));
        let refusal = status_shows(&pe, |status| status.last_refusal).await;
        assert!(refusal.contains(reason), "{refusal}");

        let (_pd, _events, at) = serve(with(bad, listening(PD, PE, "tls://127.0.0.1:0")));
        let (pe, _events) = start(with(good.clone(), connecting(PE, PD, &at)));
        let error = status_shows(&pe, |mut status| status.peers.remove(0).last_error).await;
        assert!(error.contains(reason), "{error}");
    }
}

#[tokio::test]
async fn a_server_whose_certificate_names_another_host_is_refused() {
    let ca = Authority::new("ours");
    let other = "other.lab.example";
    let (_other, _events, at) =
        serve(with(ca.issue(other, 2999), listening(other, PE, "tls://127.0.0.1:0")));
    let (pe, _events) = start(with(ca.issue(PE, 2999), connecting(PE, PD, &at)));
    let error = status_shows(&pe, |mut status| status.peers.remove(0).last_error).await;
    assert!(error.contains("not valid for name") && error.contains(PD), "{error}");
}

#[test]
fn a_cer_whose_origin_host_is_not_in_the_certificate_is_refused() {
    use rwgate_diameter::router::Connection;
    use rwgate_diameter::{Endpoint, application};

    use crate::fixture::{Fixture, caller, cer};

    let params = CertificateParams::new(["other.lab.example".to_owned()]).unwrap();
    let certificate = Some(params.self_signed(&KeyPair::generate().unwrap()).unwrap().into());
    let remote: Endpoint = "tls://192.0.2.9".parse().unwrap();
    let mut fixture = Fixture::new([caller(PD)]);
    let link = fixture.router.handle_accepted(fixture.now, remote.clone());
    fixture.router.handle_connected(
        fixture.now,
        link,
        Connection { remote, local: vec![], certificate },
    );
    let cea = fixture.exchange(link, cer(PD, application::RW, 0)).to_string();
    assert!(cea.contains("3010") && cea.contains("certificate is not valid for pd.lab"), "{cea}");
}

#[test]
fn unusable_files_of_our_own_are_named_at_start_up() {
    let ca = Authority::new("ours");
    let ours = ca.issue(PE, 2999);
    let theirs = ca.issue(PD, 2999);
    for (files, words) in [
        (theirs.clone(), "no DNS subject alternative name for pe.lab.example"),
        (TlsFiles { key: theirs.key, ..ours.clone() }, "pd.lab.example-2999.key"),
        (TlsFiles { ca: ours.key.clone(), ..ours }, "holds no PEM certificate"),
    ] {
        let error = Node::check(&with(files, listening(PE, PD, "tls://127.0.0.1:0"))).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}
