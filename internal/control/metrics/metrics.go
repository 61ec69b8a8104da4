// Package metrics counts decisions for Prometheus. No label takes a value that
// a caller chose, or the name of a peer, so the number of series is bounded.
package metrics

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/audit"
)

// Metrics serves itself over HTTP, and is safe for concurrent use.
type Metrics struct {
	http.Handler
	registry  *prometheus.Registry
	decisions *prometheus.CounterVec
	seconds   *prometheus.HistogramVec
}

// New returns metrics that also tell of the process.
func New(version string) *Metrics {
	m := &Metrics{
		registry: prometheus.NewRegistry(),
		decisions: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "parley_decisions_total", Help: "Decisions, with those that a flood kept out of the log.",
		}, []string{"event", "direction", "decision", "code"}),
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "parley_call_seconds", Help: "From a call's arrival to the header of its answer.",
			Buckets: prometheus.ExponentialBuckets(0.00025, 4, 10),
		}, []string{"direction"}),
	}
	m.registry.MustRegister(m.decisions, m.seconds, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "parley_build_info", Help: "Always 1.", ConstLabels: prometheus.Labels{"version": version},
		}, func() float64 { return 1 }))
	m.Handler = promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4, DisableCompression: true})
	return m
}

// Gauge adds a value that is read at each scrape.
func (m *Metrics) Gauge(name, help string, read func() int) {
	m.registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(read()) }))
}

// Observe counts a line of the log.
func (m *Metrics) Observe(e *audit.Entry) {
	code := e.Code
	if code != "" && !fault.Code(code).Known() {
		code = string(fault.PeerRefused) // a peer may answer with any text
	}
	m.decisions.WithLabelValues(e.Event, e.Direction, e.Decision, code).Inc()
	if e.Event == audit.EventCall && !e.Began.IsZero() {
		m.seconds.WithLabelValues(e.Direction).Observe(e.DurationMS / 1000)
	}
}
