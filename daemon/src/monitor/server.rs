//! The `/metrics` endpoint.
//!
//! A client can hold neither the endpoint nor the daemon. A connection has a deadline; when there are too
//! many, the oldest gives way to the newest; and one page is rendered at a time, however many ask.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus_client::encoding::prometheus_text;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tokio::task::{AbortHandle, JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};

use super::metrics;
use crate::api::report::{Observe, RuleSelection};

const MOST_CONNECTIONS: usize = 64;
const REQUEST_DEADLINE: Duration = Duration::from_secs(5);
const CONNECTION_DEADLINE: Duration = Duration::from_secs(30);
const LARGEST_REQUEST: usize = 16 << 10;

/// Serves until it is dropped. At most `max_rules` rules get series of their own.
pub(crate) async fn serve(listener: TcpListener, daemon: Arc<dyn Observe>, max_rules: usize) {
    let pages = Arc::new(Pages { daemon, max_rules, latest: Arc::default() });
    let mut tasks = JoinSet::new();
    let mut open = VecDeque::<AbortHandle>::new();
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                // Out of descriptors, most likely. Trying again at once would spin.
                tracing::warn!("the metrics endpoint cannot accept a connection: {error}");
                sleep(Duration::from_secs(1)).await;
                continue;
            }
        };
        while tasks.try_join_next().is_some() {}
        open.retain(|connection| !connection.is_finished());
        if open.len() == MOST_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
        }
        open.push_back(tasks.spawn(converse(stream, Arc::clone(&pages))));
    }
}

async fn converse(stream: TcpStream, pages: Arc<Pages>) {
    let service = service_fn(|request| async { Ok::<_, Infallible>(answer(request, &pages).await) });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_DEADLINE)
        .max_buf_size(LARGEST_REQUEST)
        .keep_alive(false)
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service);
    if let Ok(Err(error)) = timeout(CONNECTION_DEADLINE, connection).await {
        tracing::debug!("a metrics client failed: {error}");
    }
}

async fn answer(request: Request<Incoming>, pages: &Pages) -> Response<Full<Bytes>> {
    if request.uri().path() != "/metrics" {
        return response(StatusCode::NOT_FOUND, "The metrics are at /metrics.\n".into());
    }
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        let mut refusal = response(StatusCode::METHOD_NOT_ALLOWED, Bytes::new());
        refusal.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return refusal;
    }
    match pages.fresh().await {
        Ok(page) => response(StatusCode::OK, page),
        Err(error) => response(StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}\n").into()),
    }
}

fn response(status: StatusCode, body: Bytes) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(prometheus_text::CONTENT_TYPE));
    response
}

struct Pages {
    daemon: Arc<dyn Observe>,
    max_rules: usize,
    /// The latest page, and when its counters began to be read.
    latest: Arc<Mutex<Option<(Instant, Bytes)>>>,
}

impl Pages {
    /// A page no older than this call. Callers that queue behind one rendering share the next.
    async fn fresh(&self) -> Result<Bytes> {
        let asked = Instant::now();
        let mut latest = Arc::clone(&self.latest).lock_owned().await;
        if let Some((_, page)) = latest.as_ref().filter(|(read, _)| *read > asked) {
            return Ok(page.clone());
        }
        let (daemon, rules) = (Arc::clone(&self.daemon), RuleSelection::Stable(self.max_rules));
        // The lock goes with the work, which carries on if this client is cut off.
        spawn_blocking(move || {
            let read = Instant::now();
            let page = Bytes::from(metrics::render(daemon.statistics(rules)?)?);
            *latest = Some((read, page.clone()));
            Ok(page)
        })
        .await?
    }
}
