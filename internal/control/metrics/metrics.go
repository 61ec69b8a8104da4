// Package metrics counts decisions for Prometheus. No label takes a value that
// a caller chose, or the name of a peer, so the number of series is bounded.
//
// Start with [Handler].
package metrics

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/audit"
)

// Decisions counts the entries of the decision log. It is safe for concurrent use.
type Decisions struct {
	decisions *prometheus.CounterVec
	seconds   *prometheus.HistogramVec
}

// NewDecisions returns counters that start at zero.
func NewDecisions() *Decisions {
	return &Decisions{
		decisions: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "parley_decisions_total", Help: "Decisions, with those that a flood kept out of the log.",
		}, []string{"event", "direction", "decision", "code"}),
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "parley_call_seconds", Help: "From a call's arrival to the header of its answer.",
			Buckets: prometheus.ExponentialBuckets(0.00025, 4, 10),
		}, []string{"direction"}),
	}
}

// A Gauge is a value that is read at each scrape.
type Gauge struct {
	Name, Help string
	Read       func() int
}

// Handler serves the decisions, the gauges, and the usual metrics of a Go process.
func Handler(version string, m *Decisions, gauges ...Gauge) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(m.decisions, m.seconds, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "parley_build_info", Help: "Always 1.", ConstLabels: prometheus.Labels{"version": version},
		}, func() float64 { return 1 }))
	for _, g := range gauges {
		registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: g.Name, Help: g.Help}, func() float64 { return float64(g.Read()) }))
	}
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4, DisableCompression: true})
}

// Observe counts a line of the log.
func (m *Decisions) Observe(e *audit.Entry) {
	code := e.Code
	if code != "" && !fault.Code(code).Known() {
		code = string(fault.PeerRefused) // a peer may answer with any text
	}
	m.decisions.WithLabelValues(e.Event, e.Direction, e.Decision, code).Inc()
	if e.Event == audit.EventCall && !e.Began.IsZero() {
		m.seconds.WithLabelValues(e.Direction).Observe(e.DurationMS / 1000)
	}
}
