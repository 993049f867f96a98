//! Counts and times each call, under the name of its method.

use std::{collections::HashMap, time::Instant};

use axum::{
    body::Body,
    extract::Request,
    http::{self, HeaderMap},
    response::Response,
};
use http_body::Frame;
use http_body_util::BodyExt;
use prost::Message;
use prost_types::FileDescriptorSet;
use tonic::{Code, Status};
use utoipa::openapi::OpenApi;

use crate::observe::{CallMetrics, Method};

/// The label of every method and route that does not exist.
const UNKNOWN: &str = "unknown";

pub struct Meter {
    metrics: CallMetrics,
    /// The name of each gRPC method, by its path.
    grpc: HashMap<String, String>,
    /// Each JSON route, such as `PUT /v1/kv/{key}`, by its method and path.
    json: matchit::Router<String>,
}

impl Meter {
    pub fn new(metrics: CallMetrics, descriptors: &[&[u8]], document: &OpenApi) -> Self {
        Self { metrics, grpc: grpc_methods(descriptors), json: json_routes(document) }
    }

    pub fn begin_grpc<B>(&self, request: &Request<B>) -> Measurement {
        self.begin("grpc", self.grpc.get(request.uri().path()))
    }

    pub fn begin_json<B>(&self, request: &Request<B>) -> Measurement {
        let is_head = request.method() == http::Method::HEAD;
        let method = if is_head { &http::Method::GET } else { request.method() };
        let line = format!("{method} {}", request.uri().path());
        self.begin("json", self.json.at(&line).ok().map(|found| found.value))
    }

    fn begin(&self, protocol: &'static str, name: Option<&String>) -> Measurement {
        let method = name.map_or(UNKNOWN, String::as_str).to_owned();
        Measurement {
            metrics: self.metrics.clone(),
            method: Method { protocol, method },
            began: Some(Instant::now()),
            is_counted: false,
        }
    }
}

fn grpc_methods(descriptors: &[&[u8]]) -> HashMap<String, String> {
    let mut methods = HashMap::new();
    for encoded in descriptors {
        let set = FileDescriptorSet::decode(*encoded).expect("the descriptors are built in");
        for file in &set.file {
            for service in &file.service {
                for method in &service.method {
                    let path = format!("/{}.{}/{}", file.package(), service.name(), method.name());
                    methods.insert(path, method.name().to_owned());
                }
            }
        }
    }
    methods
}

fn json_routes(document: &OpenApi) -> matchit::Router<String> {
    let mut routes = matchit::Router::new();
    for (path, item) in &document.paths.paths {
        for (method, operation) in
            [("GET", &item.get), ("PUT", &item.put), ("POST", &item.post), ("DELETE", &item.delete)]
        {
            if operation.is_some() {
                let route = format!("{method} {path}");
                routes.insert(&route, route.replace("{*", "{")).expect("axum has taken this route");
            }
        }
    }
    routes
}

/// One call. If it is dropped before it has a result, the client has left, and it counts as
/// cancelled.
pub struct Measurement {
    metrics: CallMetrics,
    method: Method,
    /// `None` once the latency has been recorded.
    began: Option<Instant>,
    is_counted: bool,
}

impl Measurement {
    pub fn answer_in_json(mut self, response: Response) -> Response {
        self.count(response.status().as_str().to_owned());
        response
    }

    /// The status of a call that fails at once is in the headers, and any other in the trailers.
    pub fn answer_in_grpc(mut self, response: Response) -> Response {
        self.record_latency();
        self.count_status_in(response.headers());
        if self.is_counted {
            return response;
        }
        let watch = move |frame: Frame<_>| {
            if let Some(trailers) = frame.trailers_ref() {
                self.count_status_in(trailers);
            }
            frame
        };
        response.map(|body| Body::new(body.map_frame(watch)))
    }

    fn count_status_in(&mut self, headers: &HeaderMap) {
        if let Some(code) = headers.get(Status::GRPC_STATUS) {
            self.count_code(Code::from_bytes(code.as_bytes()));
        }
    }

    fn count_code(&mut self, code: Code) {
        self.count(format!("{code:?}"));
    }

    fn count(&mut self, result: String) {
        self.record_latency();
        self.metrics.count(self.method.clone(), result);
        self.is_counted = true;
    }

    fn record_latency(&mut self) {
        if let Some(began) = self.began.take() {
            self.metrics.observe(&self.method, began.elapsed());
        }
    }
}

impl Drop for Measurement {
    fn drop(&mut self) {
        if !self.is_counted {
            self.count_code(Code::Cancelled);
        }
    }
}
