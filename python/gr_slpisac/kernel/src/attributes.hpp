// Arrays that are attributes of Python records.
#pragma once

#include <pybind11/numpy.h>

#include <string>
#include <vector>

namespace slpisac {

namespace py = pybind11;

// The data of an attribute that must be a contiguous array of exactly this type and shape.
template <class Value>
Value* data(const py::handle& owner, const char* name, const std::vector<py::ssize_t>& shape) {
    const py::object attribute = owner.attr(name);
    if (py::isinstance<py::array_t<Value, py::array::c_style>>(attribute)) {
        const auto array = py::reinterpret_borrow<py::array>(attribute);
        if (std::vector<py::ssize_t>(array.shape(), array.shape() + array.ndim()) == shape)
            return static_cast<Value*>(const_cast<void*>(array.data()));
    }
    throw py::value_error(std::string(name) + " has the wrong type, shape or memory order");
}

}  // namespace slpisac
