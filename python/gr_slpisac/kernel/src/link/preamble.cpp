// The Schmidl-Cox search of link/phy/preamble.py, which must look at every sample that a user hears.
#include <cmath>
#include <vector>

#include "batch.hpp"

namespace {

using slpisac::Scan;

// Types of this file's own, so that the linker cannot swap one instruction set's std::vector for another's.
struct Sum {
    double re, im, energy;
};
struct Window {
    double squared, energy;
};

struct Split {
    struct Value {
        float value;
    };
    explicit Split(std::size_t size) : values(2 * size), re(&values[0].value), im(re + size) {}
    std::vector<Value> values;
    float *re, *im;
};

// Takes the tones out of each block. Appends each step's energy, and its product with the step one period before.
void add_sums(const Scan& scan, std::vector<Sum>& sums) {
    const int block = scan.block, lag = scan.num_carriers, step = scan.step;
    Split stream(lag + block), tones(std::size_t(scan.num_tones) * block), products(block), energies(block);
    for (int n = 0; n < block; ++n)
        for (int k = 0; k < scan.num_tones; ++k) {
            tones.re[k * block + n] = scan.tones[n * scan.num_tones + k].real();
            tones.im[k * block + n] = scan.tones[n * scan.num_tones + k].imag();
        }
    for (int n = 0; n < lag; ++n) stream.re[n] = scan.cleaned[n].real(), stream.im[n] = scan.cleaned[n].imag();
    float *const re = stream.re + lag, *const im = stream.im + lag;
    for (int index = 0; index < scan.num_blocks; ++index) {
        const float* given = reinterpret_cast<const float*>(scan.blocks + std::size_t(index) * block);
#pragma omp simd
        for (int n = 0; n < block; ++n) re[n] = given[2 * n], im[n] = given[2 * n + 1];
        float residue = 0;
        for (int k = 0; k < scan.num_tones; ++k) {
            const float *cosine = tones.re + k * block, *sine = tones.im + k * block;
            float a = 0, b = 0;
#pragma omp simd reduction(+ : a, b)
            for (int n = 0; n < block; ++n) a += re[n] * cosine[n] + im[n] * sine[n], b += im[n] * cosine[n] - re[n] * sine[n];
#pragma omp simd
            for (int n = 0; n < block; ++n) re[n] -= a * cosine[n] - b * sine[n], im[n] -= a * sine[n] + b * cosine[n];
            residue += scan.residue * (a * a + b * b);
        }
#pragma omp simd
        for (int n = 0; n < block; ++n) {
            products.re[n] = re[n] * stream.re[n] + im[n] * stream.im[n];
            products.im[n] = im[n] * stream.re[n] - re[n] * stream.im[n];
            energies.re[n] = re[n] * re[n] + im[n] * im[n];
        }
        for (int first = 0; first < block; first += step) {
            float a = 0, b = 0, energy = residue;
            for (int n = first; n < first + step; ++n) a += products.re[n], b += products.im[n], energy += energies.re[n];
            sums.push_back({a, b, energy});
        }
        for (float* part : {stream.re, stream.im}) __builtin_memmove(part, part + block, lag * sizeof(float));
    }
    for (int n = 0; n < lag; ++n) scan.cleaned[n] = {stream.re[n], stream.im[n]};
}

}  // namespace

// Writes each peak's distance, in steps, from the end of what can be judged so far. Returns their number.
int slpisac::SLPISAC_VARIANT::find_preambles(const Scan& scan, int* peaks) {
    const int lag = scan.num_carriers / scan.step, reach = 2 * scan.window + 1, half = scan.window / 2 + 1;
    std::vector<Sum> sums;
    sums.reserve(scan.num_kept + std::size_t(scan.num_blocks) * (scan.block / scan.step));
    for (int i = 0; i < scan.num_kept; ++i) sums.push_back({scan.sums[i].real(), scan.sums[i].imag(), scan.sums[scan.num_kept + i].real()});
    add_sums(scan, sums);
    const int total = sums.size(), count = total - lag - scan.window + 1;
    for (int i = 0; i < scan.num_kept; ++i) {
        const Sum& kept = sums[total - scan.num_kept + i];
        scan.sums[i] = {kept.re, kept.im};
        scan.sums[scan.num_kept + i] = kept.energy;
    }

    // Each window is summed anew: a running sum would remember a huge sample for ever.
    std::vector<Window> windows(count + lag);
    for (int at = 0; at < count + lag; ++at) {
        Sum sum{};
        for (int i = at; i < at + scan.window; ++i) sum.re += sums[i].re, sum.im += sums[i].im, sum.energy += sums[i].energy;
        windows[at] = {sum.re * sum.re + sum.im * sum.im, sum.energy};
    }
    const auto energy = [&](int at) { return 0.5 * (windows[at + lag].energy + windows[at].energy) + 1e-300; };
    const auto repetition = [&](int at) { return std::sqrt(windows[at + lag].squared); };
    const auto metric = [&](int at) { return repetition(at) / energy(at); };
    const auto strong = [&](int at) { return metric(at) > scan.repetition ? repetition(at) : 0; };
    int found = 0;
    for (int at = reach; at < count - reach; ++at) {
        const double least = scan.repetition * energy(at);
        if (!(windows[at + lag].squared > least * least)) continue;
        const int before = at - reach, after = at + reach;
        bool rises = strong(at) > scan.rise * std::fmin(repetition(before), repetition(after));
        for (int side : {before, after}) rises &= strong(at) > scan.rise * strong(side) || metric(at) > scan.clearer * metric(side);
        rises |= metric(at) > scan.rise * std::fmax(std::fmax(metric(before), metric(after)), scan.repetition);
        for (int i = 1; i <= half && rises; ++i) rises = strong(at) > strong(at - i) && strong(at) >= strong(at + i);
        if (rises) peaks[found++] = count - 1 - at;
    }
    return found;
}
