// The Python face of the kernel: checks the arrays, picks the instruction set, and runs the threads.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <future>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "link/soft_bits.hpp"
#include "peak/reading.hpp"
#include "solver/reading.hpp"

using namespace slpisac;

namespace {

struct Variant {
    std::string name;
    int lanes;
    Routines routines;
};

// What this processor can run, fastest first.
std::vector<Variant> variants() {
    std::vector<Variant> found;
#if defined(SLPISAC_X86)
    const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        found.push_back({"avx512", 16, avx512::kRoutines});
    if (has_avx2) found.push_back({"avx2", 8, avx2::kRoutines});
#endif
    found.push_back({"baseline", 4, baseline::kRoutines});
    return found;
}

// An empty name stands for the fastest.
const Variant& variant_named(const std::string& name) {
    static const std::vector<Variant> found = variants();
    for (const Variant& variant : found)
        if (name.empty() || variant.name == name) return variant;
    throw py::value_error("this processor cannot run " + name);
}

struct Interruption {
    py::object check;
    std::optional<py::error_already_set> raised;
};

// Lets Ctrl-C, or whatever the caller's check raises, end a long batch.
void poll(Progress& progress) {
    auto& interruption = *static_cast<Interruption*>(progress.context);
    const py::gil_scoped_acquire gil;
    try {
        if (PyErr_CheckSignals()) throw py::error_already_set();
        interruption.check();
    } catch (py::error_already_set& error) {
        if (!progress.cancelled.exchange(true)) interruption.raised = std::move(error);
    }
}

// Calls `work(progress, polls)` on so many threads, of which this is one, without the GIL.
template <class Work>
void on_threads(int threads, const py::object& check, Work work) {
    Interruption interruption{check, std::nullopt};
    Progress progress;
    progress.poll = poll;
    progress.context = &interruption;
    {
        const py::gil_scoped_release released;
        std::vector<std::future<void>> others;
        for (int thread = 1; thread < threads; ++thread) others.push_back(std::async(std::launch::async, [&] { work(progress, false); }));
        work(progress, true);
        for (auto& other : others) {
            while (other.wait_for(std::chrono::milliseconds(100)) != std::future_status::ready) poll(progress);
            other.get();
        }
    }
    if (interruption.raised) throw *interruption.raised;
}

void run(const py::object& constraints, const py::object& jobs, const py::object& rule, const py::object& outcome,
         const std::string& variant_name, int threads, const py::object& check) {
    Batch batch = read_batch(constraints, jobs, outcome);
    batch.rule = read_rule(rule);
    const Variant& variant = variant_named(variant_name);
    const int useful = (batch.num_jobs + variant.lanes - 1) / variant.lanes;
    on_threads(std::min(threads, useful), check, [&](Progress& progress, bool polls) { variant.routines.work(batch, progress, polls); });
}

void limit_peak(const py::object& jobs, const py::object& rule, const py::object& results, const std::string& variant_name,
                int threads, const py::object& check) {
    PeakBatch batch = read_peak_batch(jobs, results);
    batch.rule = read_peak_rule(rule);
    const Routines& routines = variant_named(variant_name).routines;
    on_threads(std::min(threads, batch.num_frames), check, [&](Progress& progress, bool polls) { routines.limit_peak(batch, progress, polls); });
}

template <class Value>
using Contiguous = py::array_t<Value, py::array::c_style>;

// It is brief, and so keeps the GIL. `levels` are the scan's four floats.
std::vector<int> find_preambles(const Contiguous<Sample>& blocks, const Contiguous<Sample>& tones, Contiguous<Sample>& cleaned,
                                Contiguous<std::complex<double>>& sums, int step, int window, const std::array<float, 4>& levels,
                                const std::string& variant) {
    if (blocks.ndim() != 2 || tones.ndim() != 2 || sums.ndim() != 2 || sums.shape(0) != 2 || tones.shape(0) != blocks.shape(1) ||
        step < 1 || window < 1 || blocks.shape(1) < step || blocks.shape(1) % step || tones.shape(1) < 1 ||
        sums.shape(1) != 5 * window + 1 + cleaned.size() / step)
        throw py::value_error("the scan's arrays do not fit together");
    const Scan scan{int(blocks.shape(0)), int(blocks.shape(1)), step, int(tones.shape(1)), int(cleaned.size()), window,
                    int(sums.shape(1)), levels[0], levels[1], levels[2], levels[3], blocks.data(), tones.data(),
                    cleaned.mutable_data(), sums.mutable_data()};
    std::vector<int> peaks(blocks.size() / step);
    peaks.resize(variant_named(variant).routines.find_preambles(scan, peaks.data()));
    return peaks;
}

// Where each row along the last axis begins, whatever the other strides.
std::vector<const Sample*> row_starts(const py::array_t<Sample, 0>& values) {
    const py::ssize_t last = values.ndim() - 1;
    if (last < 0 || !values.size() || values.size() > INT32_MAX || (values.shape(last) > 1 && values.strides(last) != sizeof(Sample)))
        throw py::value_error("rows must be contiguous, and not empty");
    std::vector<const Sample*> starts(values.size() / values.shape(last));
    for (std::size_t row = 0; row < starts.size(); ++row) {
        py::ssize_t offset = 0, rest = row;
        for (py::ssize_t axis = last - 1; axis >= 0; rest /= values.shape(axis--)) offset += rest % values.shape(axis) * values.strides(axis);
        starts[row] = reinterpret_cast<const Sample*>(reinterpret_cast<const char*>(values.data()) + offset);
    }
    return starts;
}

// Handing the GIL over costs more than a short transform.
template <class Work>
void without_gil_if_long(py::ssize_t values, Work work) {
    std::optional<py::gil_scoped_release> released;
    if (values > 1 << 14) released.emplace();
    work();
}

Contiguous<Sample> transform(const py::array_t<Sample, 0>& values, int size, bool inverse, float scale, const std::string& variant) {
    const std::vector<const Sample*> starts = row_starts(values);
    std::vector<py::ssize_t> shape(values.shape(), values.shape() + values.ndim());
    const Rows rows{int(starts.size()), int(std::exchange(shape.back(), size)), size, starts.data()};
    if (size < rows.length) throw py::value_error("a transform cannot be shorter than its rows");
    Contiguous<Sample> result(shape);
    Sample* const out = result.mutable_data();
    const Routines& routines = variant_named(variant).routines;
    without_gil_if_long(result.size(), [&] { routines.transform(rows, inverse, scale, out); });
    return result;
}

Contiguous<Sample> filter(const py::array_t<Sample, 0>& values, const Contiguous<Sample>& responses, const std::string& variant) {
    const std::vector<const Sample*> starts = row_starts(values);
    std::vector<py::ssize_t> shape(values.shape(), values.shape() + values.ndim());
    if (shape.size() < 2 || responses.ndim() != 2 || responses.shape(0) != shape.end()[-2] || responses.shape(1) < shape.back())
        throw py::value_error("each row needs a response, which is no shorter than it");
    const int size = responses.shape(1);
    if (size < 1 || size % variant_named(variant).lanes) throw py::value_error("a response must fill the lanes");
    const Rows rows{int(starts.size()), int(std::exchange(shape.back(), size)), size, starts.data()};
    Contiguous<Sample> result(shape);
    Sample* const out = result.mutable_data();
    const Routines& routines = variant_named(variant).routines;
    without_gil_if_long(2 * result.size(), [&] { routines.filter(rows, shape.end()[-2], responses.data(), out); });
    return result;
}

Contiguous<float> map_power(const py::array_t<Sample, 0>& values, const Contiguous<Sample>& weights, const std::string& variant) {
    const std::vector<const Sample*> starts = row_starts(values);
    const std::vector<py::ssize_t> shape(values.shape(), values.shape() + values.ndim());
    if (shape.size() < 2 || weights.ndim() != 2 || weights.shape(0) != shape.end()[-2] || weights.shape(1) != shape.back())
        throw py::value_error("the weights must have the shape of one map");
    const Rows rows{int(starts.size()), int(shape.back()), int(shape.back()), starts.data()};
    Contiguous<float> result(shape);
    float* const out = result.mutable_data();
    const Routines& routines = variant_named(variant).routines;
    without_gil_if_long(result.size(), [&] { routines.map_power(rows, shape.end()[-2], weights.data(), out); });
    return result;
}

Contiguous<double> peaks(const Contiguous<Sample>& frames, const std::string& variant) {
    if (frames.ndim() != 4 || !frames.size() || frames.size() > INT32_MAX)
        throw py::value_error("frames must have four axes, and not be empty");
    const Frames given{int(frames.shape(0)), int(frames.shape(1)), int(frames.shape(2)), int(frames.shape(3)), frames.data()};
    Contiguous<double> result(frames.shape(0));
    double* const out = result.mutable_data();
    const Routines& routines = variant_named(variant).routines;
    without_gil_if_long(frames.size(), [&] { routines.peaks(given, out); });
    return result;
}

}  // namespace

PYBIND11_MODULE(_kernel, module) {
    module.doc() = "The hot loops of design/alm, design/peak, link/phy and fourier.py.";
    module.def("run", &run);
    module.def("limit_peak", &limit_peak);
    module.def("peaks", &peaks, py::arg(), py::arg("variant") = "");
    module.def("find_preambles", &find_preambles, py::arg(), py::arg(), py::arg().noconvert(), py::arg().noconvert(), py::arg(), py::arg(), py::arg(),
               py::arg("variant") = "");
    module.def("qam_soft_bits", &qam_soft_bits);
    module.def("transform", &transform, py::arg(), py::arg(), py::arg(), py::arg(), py::arg("variant") = "");
    module.def("filter", &filter, py::arg(), py::arg(), py::arg("variant") = "");
    module.def("map_power", &map_power, py::arg(), py::arg(), py::arg("variant") = "");
    module.def("variants", [] {
        py::dict lanes;
        for (const Variant& variant : variants()) lanes[variant.name.c_str()] = variant.lanes;
        return lanes;
    });
}
