//! `[cluster]`.

use hyper::Uri;
use rwgate_diameter::TlsFiles;
use serde::Deserialize;

const MAX_ENDPOINTS: usize = 16;
const MAX_NODE: usize = 63;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ClusterSection {
    pub(crate) etcd: Vec<String>,
    pub(crate) node: String,
    pub(crate) tls: Option<TlsFiles>,
}

/// Whether the URL asks for TLS.
fn is_secure(url: &str) -> Result<bool, String> {
    let parsed = url.parse::<Uri>().ok().filter(|uri| {
        let is_bare = uri.path() == "/" && uri.query().is_none() && !url.contains('@');
        is_bare
            && uri.host().is_some_and(|it| !it.is_empty())
            && uri.port_u16().is_some_and(|it| it != 0)
    });
    match parsed.as_ref().and_then(Uri::scheme_str) {
        Some("https") => Ok(true),
        Some("http") => Ok(false),
        _ => Err(format!("cluster.etcd: {url:?} must be https://HOST:PORT or http://HOST:PORT")),
    }
}

impl ClusterSection {
    pub(super) fn validate(&self) -> Result<(), String> {
        if !(1..=MAX_ENDPOINTS).contains(&self.etcd.len()) {
            return Err(format!("cluster.etcd: give from 1 to {MAX_ENDPOINTS} addresses"));
        }
        for url in &self.etcd {
            match (is_secure(url)?, &self.tls) {
                (true, None) => {
                    return Err(format!(
                        "cluster.tls: {url} needs `certificate`, `key` and `ca` there"
                    ));
                }
                (false, Some(_)) => {
                    return Err(format!(
                        "cluster.etcd: {url} would not use cluster.tls; write https://"
                    ));
                }
                _ => {}
            }
        }
        let is_plain = |it: char| it.is_ascii_alphanumeric() || "-_.".contains(it);
        if !(1..=MAX_NODE).contains(&self.node.len()) || !self.node.chars().all(is_plain) {
            return Err(format!(
                "cluster.node: use from 1 to {MAX_NODE} letters, digits, `-`, `_` and `.`"
            ));
        }
        Ok(())
    }

    pub(crate) fn config(&self, origin_host: &str) -> rwgate_cluster::Config {
        let tls = self.tls.clone().map(|TlsFiles { certificate, key, ca }| {
            rwgate_cluster::TlsFiles { certificate, key, ca }
        });
        let endpoints = self.etcd.clone();
        rwgate_cluster::Config { endpoints, tls, name: origin_host.into(), node: self.node.clone() }
    }
}
