// The QAM demapper of link/phy/soft_bits.py. Its stores are scattered, so wider instruction sets gain nothing.
#pragma once

#include <pybind11/numpy.h>

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstdint>

namespace slpisac {

namespace py = pybind11;

template <class Value>
using Converted = py::array_t<Value, py::array::c_style | py::array::forcecast>;

// `values` and `weights` are (values), and `places` and `signs` (values, bits). Returns (size) sums.
inline py::array_t<double> qam_soft_bits(const Converted<std::complex<double>>& values, const Converted<double>& weights,
                                         const Converted<std::int64_t>& places, const Converted<float>& signs,
                                         double unit_distance, double limit, py::ssize_t size) {
    const py::ssize_t count = values.size();
    if (places.ndim() != 2 || places.shape(0) != count || weights.size() != count || signs.size() != places.size() ||
        places.shape(1) < 2 || places.shape(1) > 16 || places.shape(1) % 2 || size < 0)
        throw py::value_error("the demapper's arrays do not fit together");
    const int bits_per_part = places.shape(1) / 2;
    py::array_t<double> result(size);
    double* const sums = result.mutable_data();
    std::fill_n(sums, size, 0.0);

    const double* const parts = reinterpret_cast<const double*>(values.data());
    const double* const weight = weights.data();
    const std::int64_t* place = places.data();
    const float* sign = signs.data();
    const double scale = 1 / unit_distance;
    for (py::ssize_t part = 0; part < 2 * count; ++part) {
        double folded = parts[part] * scale;
        double middle = 1 << (bits_per_part - 1);
        for (int bit = 0; bit < bits_per_part; ++bit, ++place, ++sign) {
            if (std::uint64_t(*place) >= std::uint64_t(size)) throw py::value_error("a soft bit's place is outside the code");
            const double limited = std::copysign(std::min(std::fabs(folded), limit), folded);
            sums[*place] += limited * weight[part / 2] * *sign;
            folded = middle - std::fabs(folded);
            middle /= 2;
        }
    }
    return result;
}

}  // namespace slpisac
