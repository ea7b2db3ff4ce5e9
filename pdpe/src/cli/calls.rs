use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Context, ensure};
use axum::body::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::Request;
use rwgate_pdpe::server::{CallList, CallView};
use rwgate_text::{Interval, escape};
use tokio::net::UnixStream;

use super::output::print_json;

const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(crate) struct Calls {
    /// The socket that the server has as its --control
    #[arg(long, value_name = "SOCKET", default_value = "/run/rwgate-pdpe/control.sock")]
    control: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Calls {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let fetched = runtime.block_on(async { tokio::time::timeout(TIMEOUT, self.fetch()).await });
        let calls = fetched.context("the server does not answer")??;
        Ok(if self.json { print_json(&calls) } else { print(&calls) }?)
    }

    async fn fetch(&self) -> anyhow::Result<Vec<CallView>> {
        let stream = UnixStream::connect(&self.control).await.with_context(|| {
            format!("cannot reach a server that has --control {}", self.control.display())
        })?;
        let mut sender = rwgate_http::connect(stream).await?;
        let mut calls = Vec::new();
        let mut next = Some(0);
        while let Some(cursor) = next {
            let request =
                Request::get(format!("/v1/calls?cursor={cursor}")).header("host", "rwgate-pdpe");
            sender.ready().await?;
            let response = sender.send_request(request.body(Empty::<Bytes>::new())?).await?;
            ensure!(response.status().is_success(), "the server answered {}", response.status());
            let page: CallList = serde_json::from_slice(&response.collect().await?.to_bytes())?;
            calls.extend(page.calls);
            next = page.next;
        }
        Ok(calls)
    }
}

fn print(calls: &[CallView]) -> io::Result<()> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let sessions = calls.iter().map(|call| call.gateway_session.as_deref().unwrap_or("-"));
    let width = sessions.clone().map(str::len).max().unwrap_or(0).max(15);
    let mut out = io::stdout().lock();
    writeln!(out, "VIA  STATE     AGE          RULES  {:width$}  CALL", "GATEWAY SESSION")?;
    for (call, session) in calls.iter().zip(sessions) {
        let age = Interval(Duration::from_secs(now.saturating_sub(call.created_ms / 1000)));
        let CallView { protocol, state, rules, id, .. } = call;
        writeln!(
            out,
            "{protocol:3}  {state:8}  {age:11}  {rules:5}  {session:width$}  {}",
            escape(id)
        )?;
    }
    Ok(())
}
