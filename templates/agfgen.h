/* The signature of every kernel. C and Python both read this file, so it holds only declarations.
   A kernel that returns int64_t gives -1 when it runs out of memory. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* The solvers' kernels work in one precision or the other. */
#ifndef agf_real
#define agf_real double
#endif

/* ---- Integrals ---- */

/* Cells or facets, each with its quadrature. Results for points are packed, one entity after another. */
typedef struct {
    int64_t size;                /* entities */
    int64_t total;               /* points of all entities */
    const int32_t *cells;        /* [size][dim] position in the grid */
    const int64_t *start, *stop; /* [size] range of each entity's points */
    const double *points[3];     /* in the unit cell */
    const double *weights;       /* in physical units */
    const double *normals[3];    /* on the boundary */
    int32_t axis;                /* that an interior facet is normal to */
    int32_t line_size[3];        /* zero, unless all entities share the tensor product of `lines` */
    const double *lines[3];
    double lower[3], spacing[3];
} agf_batch;

/* The terms of one block of a form, sorted by `matrix`. */
typedef struct {
    int32_t size, matrices;
    const int32_t *matrix, *field; /* [size] the local matrix a term adds to, and its row of `fields` */
    const int32_t *orders;         /* [size][2][dim] derivatives of the test and the trial function */
    const double *factor;          /* [size] */
    const double *shift;           /* [2][dim] from the batch's cell to the test and the trial function's */
} agf_terms;

void agf_factors(const double *constants, double *factors);
void agf_fields(const agf_batch *batch, const double *constants, const double *inputs, double *fields);
void agf_evaluate(const agf_batch *batch, const double *shift, const int32_t *orders, const double *nodal,
                  double *values);
int64_t agf_integrate_whole(const agf_batch *batch, const agf_terms *terms, const double *fields, double *local);
int64_t agf_integrate_cut(const agf_batch *batch, const agf_terms *terms, const double *fields, double *local);
void agf_constraints(int64_t count, const double *offsets, double *weights);

/* ---- Geometry, in the coordinates of one level: cell i spans [i, i + 1] ---- */

typedef struct { double lo, hi; } agf_range;

/* Both give the value, then the gradient. */
void agf_level_set(const double *constants, const double *x, double *result);
void agf_level_set_range(const double *constants, const agf_range *x, agf_range *result);
/* The value's least and most in each box, by the agf_level_set_range at `address`. Boxes are rows of `dim` ranges. */
void agf_level_set_ranges(int64_t address, const double *constants, int64_t dim, int64_t count, const double *boxes,
                          double *least, double *most);

/* A closed mesh of triangles, or segments in 2D, with an index over a box of the grid's own cells. Those that hold
   many faces may be halved, again and again. All members but `scale` are in the grid's coordinates. */
typedef struct {
    int32_t count, lower[3], size[3];
    const double *corners; /* [count][dim][dim] */
    const int32_t *labels; /* [count], or null if all faces have the wall's */
    int64_t *starts;       /* [cells + 1] into `members` */
    int32_t *members;      /* the faces that touch each cell */
    int32_t *windings;     /* [cells] at each cell's generic point */
    const int32_t *halves; /* [cells] the first of each one's 2^dim parts, or 0; null if none has any */
    double scale;          /* how many of the caller's cells span one of the grid's */
} agf_mesh;

void agf_index_faces(agf_mesh *mesh);
/* The cells of the index that are the caller's `cells`, or -1 where the index is coarser. */
void agf_find_in_index(const agf_mesh *mesh, int64_t count, const int32_t *cells, int64_t *found);
/* For each face of some `found` cells, a bit for each part of the cell that it touches; and the parts' windings. */
void agf_halve_index(const agf_mesh *mesh, int64_t count, const int32_t *cells, const int64_t *found, int32_t *touched,
                     int32_t *windings);

/* Where triangles of different groups lie face to face, to within the sum of their tolerances. */
typedef struct {
    int64_t count;
    const double *corners;    /* [count][3][3] */
    const double *tolerances; /* [count] */
    const int64_t *groups;    /* [count] */
    int64_t *partners;        /* [count] the triangle that each one touches most; left alone if there is none */
    double *shared;           /* [count] raised to the area shared with that one */
    double *covered;          /* [count] gains the area that is touched */
    double *gaps;             /* [count][2] lowered to the least, and raised to the most, gap to any larger triangle */
} agf_contacts;

int64_t agf_find_contacts(const agf_contacts *contacts);

/* Smooth surfaces, each the zero set of a function of an affine map of position, and how they combine. */
typedef struct {
    int32_t wall_count, node_count;
    const int32_t *kinds, *labels; /* [walls] */
    const int32_t *ranks;          /* [walls] of those that coincide, the highest names the boundary */
    const double *maps;            /* [walls][dim][dim + 1] */
    const int64_t *callbacks;      /* [walls][3] addresses: level set, its range, its constants; or an agf_mesh */
    const int32_t *nodes;          /* [nodes][3] kind, item, size of the subtree; in prefix order */
    const double *bounds;          /* [items][2][dim] */
    int32_t cells[3];
    double spacing[3];
    double tolerance;              /* walls closer than this are one */
    int32_t has_kinks; /* walls that bound nothing, across which the integrand is not smooth */
} agf_shape;

typedef struct { double *data; int64_t size, capacity; } agf_buffer;

typedef struct {
    agf_buffer volume; /* rows of: point, weight */
    agf_buffer wall;   /* rows of: point, weight, normal, label */
    int32_t failure;
    double where[3];
} agf_points;

enum { AGF_SEEDS = 64 }; /* the most in one cell */

/* Cells in which a shape has several connected parts. Each part is known by some seeds. */
typedef struct {
    int32_t width;
    const int64_t *shapes; /* [cells] addresses of agf_shape */
    const int32_t *cells;  /* [cells][dim] */
    const int64_t *ridges; /* [cells] */
    const double *seeds;   /* [cells][width][dim] places */
    const int32_t *parts;  /* [cells][width] of the seeds, and then -1 */
} agf_splits;

/* Keeps what is cut to a part of a cell. A second part is across the facet, or for a cell across its walls. */
typedef struct {
    const agf_splits *splits;
    const int32_t *rows, *parts; /* [count][2]; a row of -1 keeps all */
    const double *maps;          /* [count][2][dim + 1] to a place in that row's cell: offsets, and a scale */
} agf_choice;

/* Samples are rows of a place and a unit normal, or zeros. `seeds` and `parts` have a width of AGF_SEEDS. */
int64_t agf_find_parts(const agf_shape *shape, int64_t count, const int32_t *cells, const int64_t *starts,
                       const double *samples, agf_points *report, int64_t *ridges, double *seeds, int32_t *parts);
int64_t agf_parts_at(const agf_splits *splits, int64_t count, const int32_t *rows, const double *places,
                     agf_points *report, int32_t *parts);
int64_t agf_classify(const agf_shape *shape, const int32_t *lower, const int32_t *upper, agf_points *report,
                     int8_t *states);
/* Of single cells, less a rim. With flags for the `wanted` labels, a cell that has none of their walls is not undecided. */
int64_t agf_classify_cells(const agf_shape *shape, int64_t count, const int32_t *cells, double rim, const int8_t *wanted,
                           agf_points *report, int8_t *states);
int64_t agf_cut(const agf_shape *shape, int64_t count, const int32_t *cells, int32_t flat_axis, const agf_choice *choice,
                const int32_t *orders, const double *gauss, agf_points *points, int64_t *ends, double *unresolved);
void agf_release(agf_points *points);
void agf_distances(const agf_shape *shape, int64_t count, const double *points, double *distances, int32_t *labels);

/* The pieces of a mesh, the wet facets that link them, and their aggregates. */
typedef struct {
    int64_t pieces, links;
    const int32_t *below, *above; /* [links] */
    const int8_t *axes;           /* [links] */
    const int32_t *roots;         /* [pieces] */
    const float *steps;           /* [pieces][dim] to the root's centre, in the piece's own cells */
    const float *root_scales;     /* [pieces] the root's sides against the piece's */
    const int8_t *levels;         /* [pieces] */
    const int32_t *cells;         /* [pieces][dim] positions on those levels */
    int32_t depth, counts[3];     /* the last level, and the counts of the grid's cells */
} agf_piece_graph;

int64_t agf_join_slots(const agf_piece_graph *graph, int32_t *entities);
int64_t agf_order_entities(const agf_piece_graph *graph, int64_t count, int32_t *entities, int64_t *owners);
void agf_find_masters(const agf_piece_graph *graph, const int32_t *entities, int64_t *masters);

/* The entities of the pieces, and the nodes of an element on each. A discontinuous element has one slot. */
typedef struct {
    int64_t pieces, entity_count;
    int32_t slots, nodes;
    const int32_t *entities;              /* [pieces][slots] */
    const int64_t *owners;                /* [entities] flat slots */
    const int8_t *kinds;                  /* [entities] */
    const int64_t *slot_starts, *by_slot; /* the element's nodes, sorted by slot */
} agf_numbering;

int64_t agf_number_nodes(const agf_numbering *numbering, int64_t *counts, int32_t *piece_to_nodes, int64_t *homes);

/* ---- Output ---- */

/* Groups the points that have one owner and round to one place. Gives each group's first, and returns their count. */
int64_t agf_weld(int64_t count, int32_t dim, const double *points, double scale, const int32_t *owners, int64_t *firsts,
                 int64_t *groups);

typedef struct {
    int32_t width, height, channels;
    float *pixels; /* [height][width][channels] */
} agf_raster;

/* Sets the pixels in triangles from `values`, [points][channels], at their corners. */
void agf_fill_triangles(const agf_raster *raster, int64_t count, const int32_t *triangles, const double *points,
                        const double *values);
/* Raises each pixel to the share of it that a line covers. */
void agf_stroke_segments(const agf_raster *raster, int64_t count, const double *segments, double thickness);
/* Of the velocity in channels 1 and 2: segments that point downstream, and the number of each one's line. */
int64_t agf_streamlines(const agf_raster *flow, double spacing, int64_t room, double *segments, int32_t *lines);

/* ---- Linear algebra. A vector holds all components of a node together. ---- */

typedef struct {
    int64_t rows, columns;
    const int64_t *starts;
    const int32_t *indices;
    const agf_real *values;
} agf_sparse;

/* The same, in double precision for every kernel. */
typedef struct {
    int64_t rows, columns;
    const int64_t *starts;
    const int32_t *indices;
    const double *values;
} agf_rows;

/* Local matrices, with the constraints that take their nodes to the free ones. */
typedef struct {
    int32_t row_nodes, column_nodes;
    int32_t has_repeats;               /* whether some pieces share a local matrix */
    const int32_t *columns;            /* [pieces][nodes]; numbers past the free nodes are outer nodes */
    const int64_t *addresses;          /* [pieces] of [row component][column component][row node][column node] */
    const int64_t *use_starts, *uses;  /* for each row node, its places in [pieces][row nodes] */
    const agf_rows *dependents;        /* free row nodes × outer row nodes */
    const agf_rows *constraints;       /* outer column nodes × free column nodes */
    const agf_rows *base;              /* a matrix in the free unknowns that is added, or null */
} agf_pieces;

/* Adds each of `count` blocks to the row of `sums` that it has. With a stride of 0, all have one block. */
void agf_add_rows(int64_t count, int64_t width, const int32_t *rows, const double *blocks, int64_t stride, double *sums);
/* The same for local vectors, [components][nodes], and `sums` of [nodes][components]. */
void agf_add_vectors(int64_t count, int64_t components, int64_t width, const int32_t *pieces, const int32_t *nodes,
                     const double *blocks, int64_t stride, double *sums);
void agf_find_uses(int64_t count, const int32_t *rows, int64_t nodes, int64_t *starts, int64_t *uses);
int64_t agf_gather_rows(const agf_pieces *pieces, int64_t count, const int32_t *nodes, int64_t capacity,
                        int64_t *lengths, int32_t *indices, double *values);

/* The solvers' kernels are tasks: each does a range of a job, and a team of threads shares out the ranges. */
typedef int64_t (*agf_task)(int64_t first, int64_t last, const void *job);
int64_t agf_run(int32_t threads, int32_t is_single, agf_task kernel, const void *job, int64_t count, const int64_t *ends);

/* Under MPI, the entries of a vector from `first` on are other ranks', and lie in `values`. */
typedef struct { int64_t first; agf_real *values; } agf_ghosts;

/* out = base + scale × matrix × x. With `slabs`, the matrix is a local one, and out is added to on each cell.
   It may then have several sets of values, one after another. */
typedef struct {
    const agf_sparse *matrix;
    const int32_t *rows, *columns; /* [pieces][nodes]; or else the row of out for each of the matrix, and their count */
    const int32_t *cells;          /* their pieces */
    const int64_t *slabs;          /* [slabs][3] a range of cells, and their set of values */
    double scale;
    const agf_real *x, *base;
    agf_real *out;
    agf_ghosts x_ghosts, out_ghosts;
} agf_product_job;

int64_t agf_apply_sparse(int64_t first, int64_t last, const void *job);
int64_t agf_apply_cells(int64_t first, int64_t last, const void *job);

/* A Gauss-Seidel sweep through ranges of rows that are not coupled to each other. */
typedef struct {
    const agf_sparse *matrix;
    const int64_t *slabs;       /* [slabs][2] */
    const agf_real *scales, *b; /* the inverse diagonal, and the right-hand side */
    agf_real *x;
    int32_t backward;
} agf_sweep_job;

int64_t agf_gauss_seidel(int64_t first, int64_t last, const void *job);

/* Sets of unknowns that are relaxed together, each by a dense Cholesky factor. */
typedef struct {
    const int64_t *starts, *strip_starts, *factor_starts; /* [patches + 1] */
    const int32_t *members;      /* rows of `matrix` */
    const int32_t *unknowns;     /* the unknown that each row of `matrix` stands for */
    const agf_rows *matrix;      /* read only until the factors are made */
    int32_t *first_tiles;        /* [strips] */
    int64_t *factor_sizes;       /* [patches] */
    int64_t *outside_counts;     /* [members] of the entries of its row that lie outside the patch */
    int8_t *is_skew;             /* [patches] */
    int32_t corrects;            /* whether a solve gives the change of x, or else its new values */
    const agf_sparse *couplings; /* the matrix if it does, or else those entries, with a row for each member */
    float *factors;
    const agf_real *b;
    agf_real *x, *corrections;
    agf_ghosts b_ghosts, x_ghosts;
} agf_patches;

int64_t agf_measure_patches(int64_t first, int64_t last, const void *job);
int64_t agf_factor_patches(int64_t first, int64_t last, const void *job);
int64_t agf_solve_patches(int64_t first, int64_t last, const void *job);
int64_t agf_add_corrections(int64_t first, int64_t last, const void *job);

enum { AGF_SPAN = 16384 }; /* entries of a vector in one task */

/* out = a × weights × x + b × y */
typedef struct {
    double a, b;
    const agf_real *weights, *x, *y;
    agf_real *out;
    double *sums; /* [tasks] of x · y */
} agf_mix_job;

typedef struct {
    const agf_real *weights;
    int32_t divides;
    const double *x;
    double *sums; /* [tasks] */
} agf_norm_job;

/* A Krylov basis in single precision, by the addresses of its vectors. */
typedef struct {
    int32_t count;
    const int64_t *vectors;
    double *numbers;
    agf_real *x;
} agf_basis_job;

int64_t agf_mix(int64_t first, int64_t last, const void *job);
int64_t agf_divide(int64_t first, int64_t last, const void *job);
int64_t agf_dot(int64_t first, int64_t last, const void *job);
int64_t agf_weighted_squares(int64_t first, int64_t last, const void *job);
int64_t agf_project(int64_t first, int64_t last, const void *job);
int64_t agf_combine(int64_t first, int64_t last, const void *job);
int64_t agf_append(int64_t first, int64_t last, const void *job);
