/* The Python side of every kernel: convert and check the arguments, and allocate the results. */

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>

#include "kernels.h"

/* Each kernel has its number of arguments, then their shapes, then those of its results.
 * A shape has a letter for each axis, and a dot is a scalar. Arrays marked # hold integers, and the
 * others doubles. The kernel writes into an argument marked !. */
#define EACH_KERNEL(X)                                                                           \
    X(compact_times, 4, "mn", "bfn", "#bn", "p", "n")                                            \
    X(compact_forms, 4, "mn", "bfn", "#bn", "pp", "n")                                           \
    X(add_products, 9, "mn", "bfn", "#bn", "#p", "n", "n", "n", "!vv", "!w")                     \
    X(cubic_band, 4, "n", "k", ".", "!fn", "#n", "n")                                            \
    X(index_band, 4, "dn", "w", "!fn", "!dn", "#n")                                              \
    X(cubic_curve, 2, "n", "k", "n")                                                             \
    X(index_constraint, 6, "kq", "d", "d", "d", "w", "!wf")                                      \
    X(inverse_root, 1, "pp", "pp")                                                               \
    X(eigh, 1, "pp", "p", "pp")                                                                  \
    X(smooth, 10, "pp", "p", "p", "p", "mp", "m", "m", "m", "m", "s", "m", "p", "pp", "pp", "p", \
      "s")                                                                                       \
    X(hints, 5, "dn", "n", "n", ".", "!de")                                                      \
    X(fit_binned, 5, "cn", "n", "n", "kb", "kk", "c", "ck", "c", "#cn")

enum { MOST_ARRAYS = 16, MOST_AXES = 3, LETTERS = 128 };

#define N_SHAPES(...) (sizeof((const char *[]){__VA_ARGS__}) / sizeof(const char *))
#define CHECK(name, n_arguments, ...) \
    _Static_assert(N_SHAPES(__VA_ARGS__) <= MOST_ARRAYS, #name " has over MOST_ARRAYS arrays");
EACH_KERNEL(CHECK)

typedef struct {
    const char *name;
    KERNEL((*run));
    int n_arguments, n_arrays;
    const char *listing, *shapes[MOST_ARRAYS];
} Kernel;

#define ENTRY(name, n_arguments, ...) \
    {#name, name, n_arguments, N_SHAPES(__VA_ARGS__), #__VA_ARGS__, {__VA_ARGS__}},
static const Kernel kernels[] = {EACH_KERNEL(ENTRY)};

enum { COUNT = sizeof kernels / sizeof *kernels };

typedef struct {
    char mark;
    int ndim;
    const char *axes;
} Shape;

static Shape read_shape(const char *text) {
    char mark = strchr("!#.", *text) ? *text++ : 0;
    return (Shape){mark, (int)strlen(text), text};
}

/* Return the argument as an array, and note or compare the sizes of its axes. */
static PyArrayObject *read_argument(PyObject *given, Shape shape, ptrdiff_t *size) {
    int type = shape.mark == '#' ? NPY_INTP : NPY_DOUBLE;
    PyArrayObject *array = (PyArrayObject *)PyArray_FROM_OTF(given, type, NPY_ARRAY_IN_ARRAY);
    if (!array) return NULL;
    int fits = PyArray_NDIM(array) == shape.ndim;
    if (shape.mark == '!') fits &= (PyObject *)array == given && PyArray_ISWRITEABLE(array);
    for (int j = 0; fits && j < shape.ndim; j++) {
        ptrdiff_t *known = size + (int)shape.axes[j];
        fits = *known < 0 || *known == PyArray_DIM(array, j);
        *known = PyArray_DIM(array, j);
    }
    if (fits) return array;
    Py_DECREF(array);
    return NULL;
}

static PyArrayObject *new_result(Shape shape, const ptrdiff_t *size) {
    npy_intp dims[MOST_AXES];
    for (int j = 0; j < shape.ndim; j++) dims[j] = size[(int)shape.axes[j]];
    int type = shape.mark == '#' ? NPY_INTP : NPY_DOUBLE;
    return (PyArrayObject *)PyArray_SimpleNew(shape.ndim, dims, type);
}

static PyObject *pack(PyArrayObject **results, int count) {
    if (count < 2) return Py_NewRef(count ? (PyObject *)results[0] : Py_None);
    PyObject *tuple = PyTuple_New(count);
    for (int j = 0; tuple && j < count; j++) PyTuple_SET_ITEM(tuple, j, Py_NewRef(results[j]));
    return tuple;
}

static PyObject *call(PyObject *number, PyObject *const *given, Py_ssize_t n_given) {
    const Kernel *kernel = kernels + PyLong_AsLong(number);
    PyArrayObject *held[MOST_ARRAYS];
    void *arrays[MOST_ARRAYS];
    ptrdiff_t size[LETTERS];
    memset(size, -1, sizeof size);
    PyObject *answer = NULL;
    Status status = BAD_SHAPE;
    int count = 0;

    if (n_given != kernel->n_arguments) goto end;
    for (; count < kernel->n_arrays; count++) {
        Shape shape = read_shape(kernel->shapes[count]);
        held[count] =
            count < n_given ? read_argument(given[count], shape, size) : new_result(shape, size);
        if (!held[count]) goto end;
    }
    for (int j = 0; j < count; j++) arrays[j] = PyArray_DATA(held[j]);

    Py_BEGIN_ALLOW_THREADS status = kernel->run(arrays, size);
    Py_END_ALLOW_THREADS if (status == DONE) answer = pack(held + n_given, count - (int)n_given);
    if (status == NO_MEMORY) PyErr_NoMemory();
end:
    if (!answer && !PyErr_Occurred())
        PyErr_Format(PyExc_ValueError, "%s takes the first %d of the shapes %s.", kernel->name,
                     kernel->n_arguments, kernel->listing);
    while (count--) Py_DECREF(held[count]);
    return answer;
}

/* Add an object to the module, and give up the reference to it. */
static int add(PyObject *module, const char *name, PyObject *value) {
    int failed = PyModule_AddObjectRef(module, name, value);
    Py_XDECREF(value);
    return failed;
}

PyMODINIT_FUNC PyInit__gplsiam_kernels(void) {
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_gplsiam_kernels"};
    static PyMethodDef methods[COUNT];
    import_array();
    PyObject *module = PyModule_Create(&definition);
    int failed = !module || add(module, "checksum", PyLong_FromUnsignedLong(CHECKSUM));
    for (long j = 0; j < COUNT && !failed; j++) {
        methods[j] =
            (PyMethodDef){kernels[j].name, (PyCFunction)(void (*)(void))call, METH_FASTCALL, NULL};
        PyObject *number = PyLong_FromLong(j);
        failed = !number || add(module, kernels[j].name, PyCFunction_New(methods + j, number));
        Py_XDECREF(number);
    }
    if (failed) Py_CLEAR(module);
    return module;
}
